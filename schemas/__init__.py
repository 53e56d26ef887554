"""This package declares what a study file, the input data and the results must look like.

`study/` and `design.py` declare the study and design files with pydantic. `bds.py`, `adsl.py` and `results.py` declare
the data and the results with pandera, and `breaches.py` turns a broken rule into a finding.
"""
