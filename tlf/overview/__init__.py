"""What a reviewer reads first: the first page, and the estimands."""
