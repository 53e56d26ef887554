"""Tools with no trial method in them: linear algebra, design matrices, random streams and the use of cores."""
