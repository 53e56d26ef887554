"""`rtbmi init`: a first study file, drafted from the data."""
