"""A new estimator needs its file and its line in the registry. Pooling, resampling and the results follow."""

import numpy as np
import pytest

from rtbmi.methods.completed import Estimates
from rtbmi.methods.contract import Estimator, Measure, Quantity
from rtbmi.methods.estimators import registry
from trials import analyse, datasets, endpoint, wide_trial

MEAN_VALUE = Measure("mean-value", has_p_value=False)


def quantities(trial, method, visits):
    return [Quantity(visits[-1], MEAN_VALUE, arm) for arm in trial.arm_order]


def mean_value(data, with_variance):
    y, estimates, variances = data.endpoints(), [], []
    for arm in data.trial.arm_order:
        weights = (data.weights * (data.trial.arm == arm)[:, None])[:, :, None]
        n = weights.sum(axis=0)
        estimates.append((weights * y).sum(axis=0) / n)
        variances.append((weights * (y - estimates[-1]) ** 2).sum(axis=0) / (n - 1) / n)
    return Estimates(np.array(estimates), np.array(variances))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    estimator = Estimator(quantities, mean_value, is_linear=lambda method: True)
    monkeypatch.setattr(registry, "ESTIMATORS", [*registry.ESTIMATORS, estimator])


def test_rubins_rules():
    wide, keys = wide_trial(), {"inference": ["rubin"], "imputations": 20}
    active = datasets(wide, **keys)[wide["TRT01P"] == "Active", -1]  # (subjects, imputations)
    within, between = (active.var(axis=0, ddof=1) / len(active)).mean(), active.mean(axis=0).var(ddof=1)
    row = endpoint(analyse(wide, **keys), "mean-value")
    assert row.arm == "Active"
    assert (row.estimate, row.se) == pytest.approx((active.mean(), np.sqrt(within + (1 + 1 / 20) * between)))
    assert np.isnan(row.p_value)


def test_the_jackknife():
    wide = wide_trial(dropout=0)
    active = wide.loc[wide["TRT01P"] == "Active", "Week 3"].to_numpy()
    left_out = [*((active.sum() - active) / (len(active) - 1)), *[active.mean()] * (len(wide) - len(active))]
    row = endpoint(analyse(wide, inference=["jackknife"], imputations=2), "mean-value")
    assert row.se == pytest.approx(np.sqrt((len(wide) - 1) * np.var(left_out)))
