"""These builders of tables and listings lay results out as plain data, and estimate nothing."""
