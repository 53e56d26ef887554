"""What is estimated from completed data, with its variance: a file for each model, and the cross-check."""
