"""A reviewer reads these first: the first page, the estimands, and all the analyses side by side."""
