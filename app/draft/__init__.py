"""`rtbmi init` drafts a first study file from the data. Start at `make_draft` in `study_file.py`.

`layout.py` finds where the data hold what, from the guesses in `columns.py` and `outcome.py`. `keys.py` proposes the
other keys, and `templates/study.toml.j2` has the text.
"""
