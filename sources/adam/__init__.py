"""Tables to a validated trial. `prepare` has the order in which it happens."""
