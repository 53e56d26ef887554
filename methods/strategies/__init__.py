"""What is assumed of a subject after the last observed visit: a file for each family, and who gets which."""
