"""The appendix of methods, written from the analyses' settings and diagnostics.

Each topic's file describes its methods in words that suit every analysis that uses them, so that `methods.py` can say
each once. What is an analysis's own is in the tables of `differences.py` and `diagnostics.py`.
"""
