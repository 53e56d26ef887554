"""The reports of simulations: a user's design, and the paper's scenarios."""
