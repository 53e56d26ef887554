"""This package words the report: its numbers as printed, its titles and footnotes, and the appendix of methods."""
