"""This makes the document for a statistical analysis plan from a study file alone. Start at `document.py`."""
