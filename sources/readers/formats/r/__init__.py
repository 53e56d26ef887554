"""R's rds and RData files: their bytes to objects (`serialization`, `strings`), then to columns and a table."""
