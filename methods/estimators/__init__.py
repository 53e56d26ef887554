"""Each estimator is a package here, which keeps to `methods/contract.py` and is listed in `schemas/estimators.py`."""
