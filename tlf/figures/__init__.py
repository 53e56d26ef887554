"""Builders of figures, and the canvas that they share."""
