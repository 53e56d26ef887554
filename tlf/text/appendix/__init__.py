"""The appendix says each method once, in `methods` and `strategies`. What is one analysis's own is in `settings`."""
