"""The outputs of a whole analysis plan: subgroups, and the decisions of its testing procedure."""
