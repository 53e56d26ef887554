"""The logistic model of a responder rule: its fit, a quicker fit for ordinary resamples, and adjusted proportions."""
