"""Which period of the trial an analysis is of, and whether its arm, dates and reasons are that period's."""
