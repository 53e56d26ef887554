"""These modules test several hypotheses, from one analysis or many, with one familywise error rate."""
