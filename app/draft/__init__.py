"""`rtbmi init`: a first study file, drafted from the data.

`study_file` has the order. `layout` says where the data hold what, from the guesses in `columns`, `outcome`, `visits`
and `wide`. `where` and `events` propose those keys, and `template` writes the text.
"""
