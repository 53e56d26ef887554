"""A covariance for each arm, and the MMRM on completed data, give the answers that mmrm-options.R wrote.

R fits the datasets that rtbmi completed, which are in trials/completed.csv. Run this file to write them again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rtbmi

HERE = Path(__file__).parent
KEYS = ["visit", "level", "quantity", "arm", "inference"]
ITERATED = 1e-5  # of R's SE, or of a df or p-value itself. R was told to iterate until nothing changed

TWO_ARMS = {"visits": ["Week 4", "Week 8", "Week 12", "Week 16"], "covariates": ["AGE"], "factors": ["SEX"]}
THREE_ARMS = {
    "visits": ["Week 4", "Week 8", "Week 12"],
    "factors": ["REGION"],
    "contrasts": {"Both doses": {"Low": 0.5, "High": 0.5, "Placebo": -1}},
    "average": {"Late": {"Week 8": 1, "Week 12": 3}},
}
OBSERVED = {"estimator": "mmrm", "inference": ["kenward-roger", "satterthwaite", "sandwich"]}
CARRIED = {**THREE_ARMS, "analysis_model": "mmrm", "strategy": "locf"}
IMPUTED = {**THREE_ARMS, "analysis_model": "mmrm", "inference": ["rubin"], "imputations": 5, "delta": {"High": 1.5}}
NO_BASELINE = {"response": "value", "has_baseline": False}
STRUCTURES = ["us", "toeph", "ar1h", "csh", "toep", "ar1", "cs"]

ANALYSES = {
    **{key: {**TWO_ARMS, **OBSERVED, "mmrm": {"covariance": key, "by_arm": True}} for key in STRUCTURES},
    "three arms": {**THREE_ARMS, **OBSERVED, "mmrm": {"by_arm": True}, "subgroups": ["SEX"]},
    "value": {**THREE_ARMS, **OBSERVED, "response": "value"},
    "no baseline": {**THREE_ARMS, **OBSERVED, **NO_BASELINE, "mmrm": {"by_arm": True}},
    "locf": {**CARRIED, "subgroups": ["SEX"]},
    "locf by arm": {**CARRIED, "mmrm": {"covariance": "toeph", "by_arm": True}, "subgroups": ["SEX"]},
    "locf with nothing to carry": {**CARRIED, **NO_BASELINE, "subgroups": ["SEX"]},
    "imputed": IMPUTED,
    "imputed by arm": {**IMPUTED, "mmrm": {"by_arm": True}, "lsmeans": "equal"},
    "imputed ar1": {**IMPUTED, "mmrm": {"covariance": "ar1", "by_visit": "REGION"}, "response": "value"},
}


def results_of(name):
    keys = {"id": "a", "reference": "Placebo", **ANALYSES[name]}
    trial = pd.read_csv(HERE / "trials" / ("three-arms.csv" if "contrasts" in keys else "two-arms.csv"))
    return rtbmi.analyze({"version": 3, "study": {"id": "MMRM"}, "analysis": [keys]}, bds=trial)


def imputed_values():
    completed = results_of("imputed").imputed()
    return completed.loc[completed["DTYPE"].fillna("") != "", ["IMPNUM", "USUBJID", "AVISIT", "AVAL"]]


def by_keys(rows):
    return rows.set_index(pd.MultiIndex.from_frame(rows.reindex(columns=KEYS).astype(object).fillna("")))


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_it_gives_the_figures_of_r(name):
    results, answers = results_of(name), pd.read_csv(HERE / "answers" / "mmrm-options.csv")
    r = by_keys(answers[answers["analysis"] == name])
    ours = by_keys(pd.DataFrame([*results.table.to_dict("records"), *results.subgroups.to_dict("records")]))
    assert len(r)
    for column in ("estimate", "se", "df", "p_value"):
        is_given = r[column].notna()
        error = (ours.loc[r.index, column] - r[column]) / r["se" if column in ("estimate", "se") else column]
        assert (error[is_given].abs() <= ITERATED).all(), f"{column}:\n{error[is_given]}"


def test_r_was_given_the_values_that_are_imputed_today():
    stored = pd.read_csv(HERE / "trials" / "completed.csv")
    np.testing.assert_allclose(imputed_values()["AVAL"], stored["AVAL"], rtol=1e-9)


if __name__ == "__main__":
    imputed_values().to_csv(HERE / "trials" / "completed.csv", index=False, float_format="%.11g")
