"""Score intervals for responders, against statsmodels and a plain search of the likelihood."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.stats.proportion import proportion_confint
from worlds import World, study

import rtbmi
from ordinary import analysed, caution_on, keys_in, row_of, trial_of, warnings_of
from rtbmi.methods.estimators.responder.score import Proportions

RULE = {"op": ">", "threshold": 100}


def miettinen_nurminen_z(responders, sizes, difference):
    """Return Z from the likeliest pair of proportions with that difference, which a general optimiser finds."""
    (x0, x1), (n0, n1) = responders, sizes

    def badness(p0):
        return -stats.binom.logpmf(x0, n0, p0) - stats.binom.logpmf(x1, n1, np.clip(p0 + difference, 0, 1))

    bounds = max(0, -difference), min(1, 1 - difference)
    p0 = optimize.minimize_scalar(badness, bounds=bounds, method="bounded", options={"xatol": 1e-12}).x
    variance = p0 * (1 - p0) / n0 + (p0 + difference) * (1 - p0 - difference) / n1
    return (x1 / n1 - x0 / n0 - difference) / np.sqrt(variance * (n0 + n1) / (n0 + n1 - 1))


def complete_trial(responders, sizes):
    rng, parts = np.random.default_rng(0), []
    for arm, count, size in zip(("Placebo", "Drug"), responders, sizes, strict=True):
        values = rng.normal(50, 5, size) + 100 * (np.arange(size) < count)
        parts.append(
            pd.DataFrame({"TRT01P": arm, "BASE": rng.normal(50, 5, size), "AVAL": values, "AVISIT": "Week 12"})
        )
    return pd.concat(parts, ignore_index=True).rename_axis("USUBJID").reset_index()


def responders_of(responders, sizes, version=3, testing=None, **keys):
    keys = {"visits": ["Week 12"], "inference": ["rubin"], "imputations": 2, "responder": RULE, "resamples": 50} | keys
    return rtbmi.analyze(study(version, **keys) | {"testing": testing}, complete_trial(responders, sizes))


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["rubin", "bootstrap"])
@pytest.mark.parametrize("responders", [(0, 5), (12, 70), (49, 150), (0, 0)])
def test_complete_data_have_the_published_intervals(responders, inference):
    sizes = (50, 150)
    results = responders_of(responders, sizes, inference=[inference])
    for arm, count, size in zip(("Placebo", "Drug"), responders, sizes, strict=True):
        row = row_of(results, "proportion", arm)
        assert (row.lower, row.upper) == pytest.approx(proportion_confint(count, size, method="wilson"), abs=1e-9)

    row = row_of(results, "risk-difference")
    at_limits = [miettinen_nurminen_z(responders, sizes, limit) for limit in (row.lower, row.upper)]
    assert at_limits == pytest.approx([1.959964, -1.959964], abs=1e-4)
    z = miettinen_nurminen_z(responders, sizes, 0) if sum(responders) else 0
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(z)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["risk-difference", "adjusted-risk-difference"])
@pytest.mark.parametrize("inference", ["rubin", "bootstrap"])
def test_all_against_none_is_tested_like_any_other_result(quantity, inference):
    testing = {"procedure": "sequence", "hypotheses": [{"name": "H", "analysis": "a", "quantity": quantity}]}
    keys = {"responder": RULE | {"adjusted": True}, "better": "higher", "inference": [inference]}
    results = responders_of((0, 30), (30, 30), testing=testing, **keys)
    row = row_of(results, quantity)
    assert (row.estimate, row.upper, row.conclusion) == (1, 1, "significantly higher")
    assert results.testing["p_value"][0] < 1e-8
    assert results.testing["rejected"][0]


def test_walds_false_benefit_is_a_warning_whose_remedy_removes_it():
    wald = responders_of((0, 5), (50, 150), version=2)
    assert row_of(wald, "risk-difference").p_value < 0.05
    rule = RULE | keys_in(caution_on(wald, "responder.interval").remedy)
    score = responders_of((0, 5), (50, 150), version=2, responder=rule)
    assert row_of(score, "risk-difference").p_value > 0.15  # Fisher's is 0.33
    assert not [finding for finding in warnings_of(score) if "responder" in finding.place]
    assert not caution_on(responders_of((25, 90), (50, 150), version=2), "responder.interval")


def test_imputed_values_never_count_for_more_than_the_arm():
    _, data = trial_of(World((50, 150)))
    results = analysed(data, responder={"op": "<", "threshold": 32})
    for arm, size in (("Placebo", 50), ("Drug", 150)):
        row = row_of(results, "proportion", arm)
        effective = min(size, row.estimate * (1 - row.estimate) / row.se**2)
        wilson = proportion_confint(row.estimate * effective, effective, method="wilson")
        assert (row.lower, row.upper) == pytest.approx(wilson, abs=1e-9)


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(5, 500)), min_size=3, max_size=3), st.booleans())
def test_a_contrasts_interval_holds_its_estimate_and_agrees_with_its_test(arms, corrects_skewness):
    p, n = np.array(arms).T[:, None]
    sums = Proportions(p, n, np.array([[-1, 0.5, 0.5]]), np.array([corrects_skewness]))
    (lower,), (upper,) = sums.limits(np.array([1.96]))
    assert -1 <= lower <= (sums.c * p).sum() + 1e-12 <= upper + 2e-12 <= 1 + 2e-12
    assert (abs(sums.z_at_zero()[0]) > 1.96) == (lower > 0 or upper < 0)

    mirrored = Proportions(1 - p, n, sums.c, sums.corrects_skewness).limits(np.array([1.96]))
    assert np.ravel(mirrored) == pytest.approx([-upper, -lower], abs=1e-7)
