"""The report's words: numbers as printed, titles and footnotes, and the appendix of methods."""
