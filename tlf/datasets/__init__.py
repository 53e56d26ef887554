"""What a run gives the next program: CSV files and the imputed data."""
