"""Each file format has a reader here, which `registry.py` lists.

A reader returns a `RawTable` of cells as they are stored, and leaves it to `to_table.py` to say what they mean.
"""
