"""Intercurrent events: their reasons and dates, and what else the data tell of how subjects left."""
