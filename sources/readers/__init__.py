"""A file, a database or a data frame to a table. Nothing here knows ADaM."""
