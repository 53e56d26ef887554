"""These modules read a study's settings and data, and validate the data as a trial.

`extract.py` has `readers/` turn each file, query or data frame into a `Table`, with `cells/` to say what each cell
means. `validate.py` then has `adam/` turn the tables into a trial for each analysis. `settings/` loads study and design
files, and `machine/` has all that depends on the operating system.
"""
