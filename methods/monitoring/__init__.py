"""This package works out what a blinded team can act on, for all arms together. Start at `figures.py`."""
