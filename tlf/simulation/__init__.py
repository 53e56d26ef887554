"""These reports show simulations, either of a user's design or of the paper's scenarios."""
