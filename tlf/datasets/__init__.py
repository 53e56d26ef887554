"""A run gives the next program CSV files and the imputed data, which are written here."""
