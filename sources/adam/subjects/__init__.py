"""This package reads what has one value for each subject, such as the population flag, the arm and the covariates."""
