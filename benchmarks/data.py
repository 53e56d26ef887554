"""Simulated trials for the benchmarks, with about 30% of endpoints missing."""

import numpy as np
import pandas as pd


def wide_trial(subjects=200, visits=5, arms=2, gaps=0.0, stay=0.7):
    rng, arm = np.random.default_rng(1), np.arange(subjects) % arms
    values = rng.multivariate_normal(np.zeros(visits + 1), 0.5 + 0.5 * np.eye(visits + 1), subjects, method="cholesky")
    outcome = values[:, 1:] - (arm > 0)[:, None] * np.arange(1, visits + 1) / visits
    outcome[np.cumsum(rng.random(outcome.shape) > stay ** (1 / visits), axis=1) > 0] = np.nan
    outcome[:, :-1][rng.random((subjects, visits - 1)) < gaps] = np.nan
    columns = {"USUBJID": [f"S{i}" for i in range(subjects)], "TRT01P": [f"A{a}" for a in arm], "BASE": values[:, 0]}
    return pd.DataFrame({**columns, **{f"V{k + 1}": outcome[:, k] for k in range(visits)}})


def to_bds(wide):
    return wide.melt(["USUBJID", "TRT01P", "BASE"], var_name="AVISIT", value_name="AVAL")


def study(wide, **keys):
    analysis = {"id": "a", "visits": list(wide.columns[3:]), "reference": "A0", **keys}
    return {"version": 1, "study": {"id": "BENCH"}, "analysis": [analysis]}
