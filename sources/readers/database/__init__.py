"""Tables and queries of a database, read in one snapshot and without ever showing a password."""
