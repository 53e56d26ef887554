"""These outputs show the rest of an analysis plan: its subgroups, its tipping points and its testing procedure."""
