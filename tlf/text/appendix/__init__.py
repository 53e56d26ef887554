"""The appendix of methods, written from each analysis's settings and diagnostics: a file for each topic."""
