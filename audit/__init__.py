"""This package keeps what went into a run and what came out, and proves that neither has changed.

Start at `seal` in `run_folder.py`, which writes a run, and at `verify.py`, which checks one.
"""
