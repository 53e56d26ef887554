"""These modules read the reasons and dates of intercurrent events, and what else the data tell of how subjects left.

Start at `read_events`, in `intercurrent.py`.
"""
