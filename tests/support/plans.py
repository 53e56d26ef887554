"""A small study that has a whole analysis plan: two datasets, and most of what a study file can ask for."""

import numpy as np

from trials import EXACT, THREE, toml, wide_trial, with_events

VISITS = ["Week 1", "Week 2"]
CONTRAST = {"Both doses": {"Low": 0.5, "High": 0.5, "Placebo": -1}}
STOPPED = {"name": "Last dose", "reason": "REASON", "date": "TRTEDT", "grace_days": 3}
RESCUED = {"name": "Rescue", "date": "RESCDT", "after": "discard", "strategy": "mar"}
RULES = [{"name": f"Fall of {fall}", "of": "change", "op": "<=", "threshold": -fall} for fall in (1, 3)]


def plan_data():
    """By file name."""
    wide, scores, _ = with_events(wide_trial(n=30, arms=THREE, visits=2, dropout=0.08), share=0.15)
    number = np.arange(len(wide))
    adsl = wide[["USUBJID", "TRT01P", "REASON", "TRTEDT"]].assign(
        SEX=np.where(number % 2, "F", "M"), RESCDT=np.where(number % 17 == 0, "2025-01-10", "")
    )
    _, weights, _ = with_events(wide_trial(seed=1, n=30, arms=THREE, visits=2))
    columns = ["USUBJID", "PARAMCD", "AVISIT", "ADT", "AVAL", "BASE"]
    return {"adsl.csv": adsl, "adqs.csv": scores[columns], "advs.csv": weights[columns].assign(PARAMCD="WEIGHT")}


def plan_keys():
    common = {"visits": VISITS, "reference": "Placebo", "better": "lower", "detail": "brief"}
    score = {
        "inference": ["rubin"],
        "imputations": 5,
        "events": [STOPPED, RESCUED],
        "responder": RULES,
        "contrasts": CONTRAST,
        "tipping": {"Both doses": [0, 8, 4]},
    }
    mmrm = {"estimator": "mmrm", "mmrm": {"covariance": ["us", "cs"]}, "average": {"Both weeks": VISITS}}
    hypotheses = [
        {"name": "H1", "analysis": "score", "arm": "Both doses", "weight": 1, "to": {"H2": 0.5, "H3": 0.5}},
        {"name": "H2", "analysis": "weight", "arm": "High", "to": {"H3": 1}},
        {"name": "H3", "analysis": "score", "arm": "High", "responder": "Fall of 3"},
    ]
    return {
        "version": 1,
        "study": {"id": "PLAN"},
        "data": {"bds": "adqs.csv", "adsl": "adsl.csv", "datasets": {"advs": "advs.csv"}},
        "analysis": [
            {"id": "score", **common, **score},
            {"id": "weight", "dataset": "advs", **common, **mmrm, "response": "percent-change", "subgroups": ["SEX"]},
            {"id": "ratio", "dataset": "advs", **common, **EXACT, "transform": "log", "subgroups": ["SEX"]},
        ],
        "testing": {"procedure": "graph", "hypotheses": hypotheses},
    }


def write_plan(folder, keys=None, data=None):
    for name, frame in (data or plan_data()).items():
        frame.to_csv(folder / name, index=False)
    (folder / "study.toml").write_text(toml(keys or plan_keys()), encoding="utf-8")
    return folder / "study.toml"
