"""These modules turn a file, a database or a data frame into a `Table`. They do not validate it as ADaM.

Start at `files.py` or `database/read.py`. Both end in `to_table.py`, which does what all formats have in common.
"""
