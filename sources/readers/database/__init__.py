"""These modules read a database's tables and queries in one snapshot, and never show a password. See `read.py`."""
