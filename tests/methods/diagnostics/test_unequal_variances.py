"""The warning that one variance for all arms makes a standard error too small."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import levene

import rtbmi
from rtbmi.methods.diagnostics.estimates import _brown_forsythe_p, about_unequal_variances
from rtbmi.methods.plan import make_plan
from trials import endpoint, plan_for, study, to_bds

MAR = {"strategy": "mar", "imputations": 20, "inference": ["rubin"]}


def trial(sizes, sds, seed=0):
    rng = np.random.default_rng(seed)
    arm = np.repeat(["Placebo", "Active", "Other"][: len(sizes)], sizes)
    x = rng.standard_normal(len(arm))
    y = 0.5 * x + np.repeat(sds, sizes) * rng.standard_normal(len(arm))
    y[rng.random(len(arm)) < 0.03] = np.nan
    return pd.DataFrame({"USUBJID": range(len(arm)), "TRT01P": arm, "BASE": 20 + x, "Week 1": 20 + y})


def run(wide, **keys):
    results = rtbmi.analyze(study(1, **keys), bds=to_bds(wide))
    return endpoint(results.table).se, [each for each in results.findings if "residual SD" in each.problem]


@pytest.mark.parametrize(
    ("keys", "remedy"), [(MAR, {"variance": "hc3"}), ({"estimator": "mmrm"}, {"inference": ["sandwich"]})]
)
def test_it_says_how_much_larger_its_remedy_makes_the_error(keys, remedy):
    wide = trial((400, 150), (1, 2))
    se, (warning,) = run(wide, **keys)
    robust_se, after_remedy = run(wide, **keys, **remedy)
    too_small_by = int(re.search(r'for "Active" about (\d+)% too small', warning.problem)[1]) / 100
    assert too_small_by == pytest.approx(1 - se / robust_se, abs=0.03)
    assert (warning.severity, after_remedy) == ("warning", [])


@pytest.mark.parametrize(
    ("sizes", "keys"),
    [
        ((200, 200), MAR),  # the errors cancel
        ((150, 400), MAR),  # the SE is too large
        ((400, 150), {**MAR, "inference": ["jackknife", "rubin"]}),
        ((400, 150), {**MAR, "interactions": True}),
    ],
)
def test_no_warning_where_the_primary_error_is_large_enough(sizes, keys):
    assert run(trial(sizes, (1, 2)), **keys)[1] == []


def test_where_resampling_has_shown_it_already_it_is_said_once():
    keys = {**MAR, "inference": ["rubin", "jackknife"]}
    (warning,) = rtbmi.analyze(study(1, **keys), bds=to_bds(trial((400, 150), (1, 3)))).findings
    assert "too narrow for these data" in warning.problem


def test_a_contrast_is_looked_at_too():
    contrasts = {"Both": {"Active": 0.5, "Other": 0.5, "Placebo": -1}}
    (warning,) = run(trial((200, 200, 200), (2, 1, 1)), **MAR, contrasts=contrasts)[1]
    assert 'SE for "Both"' in warning.problem


@pytest.mark.slow
def test_chance_seldom_brings_it_in_a_small_trial():
    first = plan_for(trial((30, 12), (1, 1)), **MAR)

    def plan_of(wide):
        """The trials differ only in their values, so only the first need be validated, which is most of the time."""
        rows = wide.loc[list(map(int, first.trial.subjects))]
        values = {"baseline": rows["BASE"].to_numpy(), "outcome": rows[["Week 1"]].to_numpy()}
        return make_plan(replace(first.trial, **values), first.method)

    plans = (plan_of(trial((30, 12), (1, 1), seed)) for seed in range(200))
    assert sum(any(about_unequal_variances(plan, "", "")) for plan in plans) <= 6


def test_brown_and_forsythes_test_is_scipys():
    rng = np.random.default_rng(0)
    arm = rng.integers(3, size=60)
    residuals = rng.standard_normal(60) * (1 + arm)
    assert _brown_forsythe_p(residuals, arm) == pytest.approx(levene(*(residuals[arm == a] for a in range(3))).pvalue)
