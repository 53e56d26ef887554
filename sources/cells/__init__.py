"""These modules say what a cell means, whatever format it came from: text, a number, a date or a missing value."""
