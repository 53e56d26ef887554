"""These outputs open a blinded report. They show all arms together, and are numbered M1, M2 and so on."""
