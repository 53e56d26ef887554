"""rtbmi gives the dose slopes of R's `lm`. doses.R wrote the answers, so no R is needed here."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rtbmi

HERE = Path(__file__).parent
KEYS = ["analysis", "visit", "level"]
SHARED = {
    "visits": ["Week 4", "Week 8", "Week 12"],
    "reference": "Placebo",
    "covariates": ["AGE"],
    "factors": ["REGION"],
    "strategy": "locf",
    "doses": {"Placebo": 0, "Low": 25, "High": 100},
    "average": {"Late": ["Week 8", "Week 12"]},
}
ANALYSES = {
    "locf": {"subgroups": ["SEX"]},
    "hc3": {"variance": "hc3"},
    "hc1": {"variance": "hc1"},
    "percent": {"response": "percent-change"},
    "logs": {"transform": "log"},
    "observed": {"strategy": "observed"},
    "no-baseline": {"response": "value", "has_baseline": False},
}


@pytest.mark.slow
def test_the_slopes_are_those_of_lm():
    analyses = [{"id": name, **SHARED, **keys} for name, keys in ANALYSES.items()]
    study = {"version": 3, "study": {"id": "DOSES"}, "analysis": analyses}
    results = rtbmi.analyze(study, bds=pd.read_csv(HERE / "trials" / "three-arms.csv"))
    ours = pd.concat([results.table.assign(level=""), results.subgroups])
    ours = ours[ours["quantity"] == "dose-slope"].set_index(KEYS).sort_index()
    r = pd.read_csv(HERE / "answers" / "doses.csv").fillna({"level": ""}).set_index(KEYS).sort_index()
    assert list(ours.index) == list(r.index)
    np.testing.assert_allclose(ours[r.columns].astype(float), r, rtol=1e-8)  # the answers have ten digits
