"""The analysis of covariance (ANCOVA) of each completed dataset."""
