"""Under `events.donors`, rtbmi agrees with R's `lm` and with mice's `norm`. donors.R wrote trial and answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtbmi

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
KEYS = ["analysis", "quantity", "arm"]
IMPUTATIONS = 2000
SHARED = {
    "visits": ["Week 4", "Week 8", "Week 12"],
    "reference": "Placebo",
    "covariates": ["AGE"],
    "factors": ["REGION"],
    "strategy": "retrieved-dropout",
    "doses": {"Placebo": 0, "Low": 25, "High": 100},
    "contrasts": {"High vs low": {"High": 1, "Low": -1}},
}
ACTIVE = {"pooled_arms": ["Low", "High"]}


def with_donors(last_on_treatment=False, **donors):
    return {"events": {"reason": "DCTREAS", "date": "TRTEDT", "last_on_treatment": last_on_treatment, "donors": donors}}


ANALYSES = {
    "baseline-alone": with_donors(covariates=[]),
    "own-terms": with_donors(covariates=["BMI"], factors=["SEX"]),
    "active-pooled": with_donors(**ACTIVE),
    "all-pooled": with_donors(factors=[], pooled_arms=True),
    "by-week-4": with_donors(covariates=[], stopped_by=["Week 4"]),
    "everything": with_donors(covariates=["BMI"], pooled_arms=[["High", "Low"]], stopped_by=["Week 8", "Week 4"]),
    "last-value": with_donors(last_on_treatment=True, covariates=[], **ACTIVE),
    "no-baseline": {**with_donors(covariates=["BMI"], **ACTIVE), "response": "value", "has_baseline": False},
}


def r_and_ours(**keys):
    analyses = [{"id": name, **SHARED, **own, **keys} for name, own in ANALYSES.items()]
    study = {"version": 3, "study": {"id": "DONORS"}, "analysis": analyses}
    table = rtbmi.analyze(study, bds=pd.read_csv(HERE / "trials" / "retrieved.csv")).table
    r = pd.read_csv(HERE / "answers" / "donors.csv").fillna({"arm": ""}).set_index(KEYS)
    assert set(r.index.get_level_values("analysis")) == set(ANALYSES)
    return r, table[table["visit"] == "Week 12"].fillna({"arm": ""}).set_index(KEYS).loc[r.index]


def test_conditional_means_are_those_of_lm():
    r, ours = r_and_ours(estimator="conditional-mean", inference=["jackknife"])
    np.testing.assert_allclose(ours["estimate"], r["conditional_mean"], rtol=1e-8)  # the answers have ten digits


def test_rubins_rules_agree_with_mice_within_monte_carlo_error():
    """By Bonferroni's bound, two right programs would fail with at most one seed in a thousand."""
    r, ours = r_and_ours(inference=["rubin"], imputations=IMPUTATIONS)
    critical = stats.norm.isf(0.001 / 2 / (2 * len(r)))
    for column in ("estimate", "se"):
        error_of_difference = r[f"{column}_error"] * np.sqrt(1 + r["imputations"] / IMPUTATIONS)
        distance = (ours[column] - r[column]) / error_of_difference
        assert (distance.abs() < critical).all(), distance
