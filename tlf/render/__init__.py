"""Outputs to PDF and RTF: layout, fonts and resources. Nothing here knows statistics."""
