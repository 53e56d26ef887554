"""This package turns a parameter's rows in the BDS into one observed value for each subject and visit.

Start at `candidates.py`, which reads the rows as the records of `visit_values.py` and applies `where`. Then
`observations.py` leaves one record for each subject and visit. The other files hold the checks on the way.
"""
