"""No result is given if statsmodels disagrees."""

import pytest

from rtbmi.methods.contract import CrossCheckError
from rtbmi.methods.estimators.ancova import model
from trials import RUBIN, analyse, wide_trial


def test_the_cross_check_stops_a_wrong_ancova(monkeypatch):
    right = model.contrast_estimates
    monkeypatch.setattr(model, "contrast_estimates", lambda *given: right(*given) * (1 + 1e-7))
    with pytest.raises(CrossCheckError):
        analyse(wide_trial(), **RUBIN)
