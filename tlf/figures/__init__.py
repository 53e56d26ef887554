"""These builders draw figures on the canvas that they share."""
