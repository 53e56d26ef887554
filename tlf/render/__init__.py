"""Outputs are laid out and rendered as PDF and RTF, by code that knows no statistics. Start at `pdf` or `rtf`."""
