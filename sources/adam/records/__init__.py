"""A parameter's rows in the BDS to one observed value for each subject and visit.

In order: `parameters` finds the rows, `candidates` reads them and applies `where`, and `observations` leaves one
for each subject and visit. The other files hold the checks that those steps make.
"""
