"""What is on this machine besides the user's files: its fonts, and what other programs leave in a folder."""
