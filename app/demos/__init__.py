"""The simulated trials of `rtbmi demo`. No real person is in them. Their study files are in `templates`."""
