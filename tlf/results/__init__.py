"""Results as the builders of outputs see them: picked out and grouped, but never estimated or worded."""
