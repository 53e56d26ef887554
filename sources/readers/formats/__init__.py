"""A reader for each file format, named after it. A reader yields cells as they are stored, and settles nothing."""
