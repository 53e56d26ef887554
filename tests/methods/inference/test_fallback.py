"""Which inference is primary, and what stands in for one that cannot be fitted."""

import re

import numpy as np
import pandas as pd
import pytest

import rtbmi
from rtbmi.methods.inference.inferences import primary_inference
from rtbmi.methods.simulation.outcomes import analyse_trial
from rtbmi.methods.simulation.scenario import endpoint_plan
from rtbmi.methods.trial import Trial
from rtbmi.schemas.design import Candidate
from trials import body_weight, study, to_bds, visits_of, wide_trial

QUICK = {"imputations": 20, "resamples": 200}
RESPONDER = {"op": "<", "threshold": 19.0}


def run(wide, **keys):
    return rtbmi.analyze(study(visits_of(wide), **{**QUICK, **keys}), bds=to_bds(wide))


def primaries(table):
    return set(table.loc[table["primary"], "inference"])


def small(completers):
    """18 subjects an arm, of whom only that many reach the last of four visits in one."""
    wide = wide_trial(n=18, visits=4, dropout=0)
    wide.loc[wide.index[wide["TRT01P"] == "Active"][completers:], ["Week 3", "Week 4"]] = np.nan
    return wide


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "primary"),
    [
        ({}, "bootstrap"),
        ({"return_to": "arm"}, "bootstrap"),
        ({"strategy": "rtb-variance"}, "bootstrap"),
        ({"strategy": "rtb-bivariate", "rho": 0.5}, "bootstrap"),
        ({"strategy": "mar", "events": {"reason": "SITE", "strategies": {"West": "rtb"}}}, "bootstrap"),
        ({"strategy": "mar", "events": {"reason": "SITE", "strategies": {"East": "rtb"}}}, "rubin"),  # nobody's reason
        ({"strategy": "mar"}, "rubin"),
        ({"strategy": "bocf"}, "rubin"),
        ({"inference": ["rubin", "bootstrap"]}, "rubin"),
    ],
)
def test_the_primary_inference(keys, primary):
    results = run(wide_trial(), tipping={"Active": [0, 1, 1]}, **keys)
    assert list(results.table["inference"].unique()) == ["rubin", "bootstrap"]
    for table in (results.table, results.tipping, results.tipping_points):
        assert table["primary"].equals(table["inference"] == primary)


def test_with_nothing_to_impute_the_ancova_is_primary():
    assert primaries(run(wide_trial(dropout=0)).table) == {"rubin"}


@pytest.mark.slow
def test_the_default_holds_its_level_where_rubins_rules_do_not():
    """600 trials: a true 5% falls outside 2.5 to 8% once in 500 times."""
    rejected = []
    for seed in range(600):
        wide = body_weight(seed)
        arrays = (np.repeat([0, 1], 100), wide["BASE"].to_numpy(), wide[["Week 1"]].to_numpy())
        analysis = Candidate(id="a", imputations=20, resamples=100, seed=seed)
        plan = endpoint_plan(Trial((), ("Placebo", "Active"), 0, (0, 1), ("1",), *arrays), analysis)
        outcome = analyse_trial(plan)
        assert primary_inference(plan, analysis.inference) == "bootstrap"
        rejected.append(abs(outcome.estimate[-1]) > outcome.half_width[:, -1])
    rubin, bootstrap = np.mean(rejected, axis=0)
    assert 0.025 <= bootstrap <= 0.08
    assert rubin > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"estimator": "conditional-mean"}])
def test_the_jackknife_stands_in_for_a_default_bootstrap(keys):
    tipping = {"tipping": {"Active": [0, 1, 1]}}
    results = run(small(8), **keys, **tipping)
    asked = run(small(8), **keys, **tipping, inference=["jackknife"] if keys else ["rubin", "jackknife"])
    for ours, theirs in ((results.table, asked.table), (results.tipping, asked.tipping)):
        pd.testing.assert_frame_equal(ours.drop(columns="primary"), theirs.drop(columns="primary"))
        assert primaries(ours) == {"jackknife"}
    (warning,) = (finding for finding in results.findings if finding.severity == "warning")
    assert re.search(r"in \d+ of 200 bootstrap resamples. The jackknife is used instead", warning.problem)


def test_the_remedy_for_failed_resamples_works():
    assert primaries(run(small(8), model="common").table) == {"bootstrap"}


def test_rubins_rules_stand_in_for_both():
    rare = wide_trial(dropout=0.05, visits=1).assign(RARE=0.0)
    rare.loc[rare.dropna().groupby("TRT01P").head(1).index, "RARE"] = 1.0
    for results in (run(rare, covariates=["RARE"]), run(small(8), responder=RESPONDER)):
        assert set(results.table["inference"]) == primaries(results.table) == {"rubin"}
        assert "Only Rubin's rules are used" in str(results.findings[0])
    with pytest.raises(rtbmi.InputError, match="bootstrap resamples, nor in 2 of 80 jackknife"):
        run(rare, covariates=["RARE"], estimator="conditional-mean")


def test_a_listed_inference_is_never_replaced():
    with pytest.raises(rtbmi.InputError, match=r"at most 5% may fail.*Or remove the key"):
        run(small(8), inference=["rubin", "bootstrap"])


def test_what_was_listed_is_not_a_key():
    with pytest.raises(rtbmi.InputError, match="inference_listed"):
        run(wide_trial(), inference_listed=True)
