"""This machine: its fonts, its terminal, what other programs leave in a folder, and how its system differs.

No code outside this folder asks which system it runs on, or makes a call that only one system has.
"""
