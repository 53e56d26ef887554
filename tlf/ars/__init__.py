"""A run's results become a reporting event of CDISC's Analysis Results Standard. Start at `reporting_event`."""
