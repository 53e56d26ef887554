"""Tables, listings and figures."""
