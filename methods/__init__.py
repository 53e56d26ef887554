"""The statistics: pure functions on arrays."""
