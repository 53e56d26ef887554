"""When Rubin's rules are called too narrow, and the bootstrap conservative."""

import re

import pytest

import rtbmi
from rtbmi.methods.diagnostics.dropout import imbalance_share
from trials import EXACT, body_weight, endpoint, plan_for, study, to_bds, visits_of, wide_trial

QUICK = {"imputations": 20, "resamples": 200}


def run(wide, **keys):
    return rtbmi.analyze(study(visits_of(wide), **{**QUICK, **keys}), bds=to_bds(wide))


@pytest.mark.slow
@pytest.mark.parametrize("inference", [["rubin"], ["rubin", "bootstrap"]])
@pytest.mark.parametrize("keys", [{}, {"responder": {"op": "<", "threshold": 90.0}, "bootstrap_imputations": 2}])
def test_rubins_rules_too_narrow_is_a_finding_with_both_errors(inference, keys):
    results = run(body_weight(), inference=inference, **keys)
    (warning,) = (finding for finding in results.findings if finding.severity == "warning")
    rubin, resampled = map(float, re.findall(r"\d\.\d+", warning.problem))
    assert rubin == pytest.approx(endpoint(results.table).se, abs=0.005)
    assert resampled == pytest.approx(endpoint(run(body_weight(), **EXACT).table).se, rel=0.15)
    assert list(results.table["inference"].unique()) == inference


@pytest.mark.parametrize(
    ("wide", "keys"),
    [(body_weight(correlation=0.6), {}), (body_weight(), {"return_to": "arm"}), (body_weight(), {"strategy": "mar"})],
)
def test_no_finding_where_rubins_rules_are_wide_enough(wide, keys):
    assert run(wide, inference=["rubin"], **keys).findings == ()


@pytest.mark.slow
def test_the_share_of_imbalance_is_what_returning_to_the_arms_mean_removes():
    wide = body_weight(n=400)
    pooled, own = (endpoint(run(wide, return_to=target, **EXACT).table).se for target in ("pooled", "arm"))
    assert imbalance_share(plan_for(wide)) == pytest.approx(1 - (own / pooled) ** 2, abs=0.1)
    (note,) = run(wide).findings
    assert 'return_to = "arm"' in note.remedy


def test_a_small_trials_bootstrap_is_called_conservative():
    (note,) = run(wide_trial(n=25, visits=1)).findings
    assert "conservative" in note.problem
