"""These modules do the work of the commands in `cli.py`, and show its outcome in the terminal."""
