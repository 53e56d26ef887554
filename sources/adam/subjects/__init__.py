"""What has one value for each subject: the population, the arm, covariates and factors."""
