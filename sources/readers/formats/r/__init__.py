"""R's rds and RData files: their bytes to objects (`serialization`), a vector to a column, a data frame to a table."""
