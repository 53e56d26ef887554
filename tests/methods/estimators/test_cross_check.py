"""No result is given if statsmodels disagrees."""

import pytest

from rtbmi.methods.estimators import ancova
from rtbmi.methods.estimators.cross_check import CrossCheckError
from trials import RUBIN, analyse, wide_trial


def test_the_cross_check_stops_a_wrong_ancova(monkeypatch):
    right = ancova.contrast_estimates
    monkeypatch.setattr(ancova, "contrast_estimates", lambda model, xy: right(model, xy) * (1 + 1e-7))
    with pytest.raises(CrossCheckError):
        analyse(wide_trial(), **RUBIN)
