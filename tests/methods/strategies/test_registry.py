"""A new strategy needs its function and its line in the registry, and nothing else."""

import pytest

import slow
from reports import outputs, pages
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.strategies.strategy import strategy
from trials import EXACT, RUBIN, analyse, study, to_bds, visits_of, wide_trial


@strategy("Baseline plus one", "were set one unit above the subject's baseline", uses_mar=False)
def baseline_plus_one(data):
    return data.baseline + 1


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(STRATEGIES, "baseline-plus-one-unit", baseline_plus_one)


@pytest.mark.parametrize("keys", [EXACT, {"imputations": 5, "resamples": 20}])
def test_it_is_analysed(keys):
    wide = wide_trial()
    filled = wide.fillna(dict.fromkeys(visits_of(wide), wide["BASE"] + 1))
    slow.assert_estimates(analyse(wide, strategy="baseline-plus-one-unit", **keys), filled)


@pytest.mark.slow
def test_the_report_describes_it():
    keys = study(strategy="baseline-plus-one-unit", detail="brief", **RUBIN)
    pdf = pages(outputs(keys, to_bds(wide_trial()))["report.pdf"])
    appendix = " ".join(" ".join(page.extract_text() for page in pdf[-6:]).split())
    assert baseline_plus_one.assumption in appendix
