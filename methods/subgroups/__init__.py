"""An analysis of its own for each subgroup column, with a test of its interaction with the arm."""
