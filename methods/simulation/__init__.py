"""These modules simulate trials, and find the operating characteristics of their analyses."""
