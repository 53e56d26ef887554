"""A run's results as a reporting event of CDISC's Analysis Results Standard."""
