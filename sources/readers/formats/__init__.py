"""A reader for each file format, named after it, and their `registry`.

A reader gives a `RawTable` of cells as they are stored, and settles nothing.
"""
