"""What a study file, input data and results must look like."""
