"""Each subject's baseline, and whether the outcome's values are the same measurement taken later."""
