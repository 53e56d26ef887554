"""What a design of a whole plan is refused for, and warned of."""

import re

import pytest

from designs import arm, loaded
from rtbmi import InputError
from rtbmi.sources.settings.design_file import design_warnings, load_design
from shared import CHECKOUT

ARMS = [arm("Placebo", [0, 0, 0], events={"death": {"alpha0": -4.0}}), arm("Active", [0, 0, -1])]
SEX = {"name": "SEX", "shares": {"F": 1, "M": 1}}


def sequence(**hypothesis):
    return {"testing": {"procedure": "sequence", "hypotheses": [{"name": "H", "analysis": "a", **hypothesis}]}}


@pytest.mark.parametrize(
    ("analysis", "top", "words"),
    [
        ({"subgroups": ["SEX"]}, {}, 'key subgroups: The design has no [[subgroup]] named "SEX". Add one.'),
        ({"factors": ["SEXX"]}, {"subgroup": [SEX]}, 'named "SEXX". Did you mean "SEX"?'),
        ({}, {"subgroup": [{**SEX, "effect": {"X": 2}}]}, 'subgroup "SEX": Shares has no level "X"'),
        ({"events": {"name": "rescue"}}, {}, 'no kind of event named "rescue". It has "dropout", "death"'),
        ({"events": {"strategies": {"AE": "jr"}}}, {}, 'No arm\'s dropout.reasons has "AE"'),
        ({"responder": {"op": "<", "threshold": 0, "failures": ["death"]}}, {}, "no reason among this analysis's"),
        ({"transform": "log"}, {}, 'Describe their logs, with simulation.scale = "log"'),
        ({"response": "percent-change"}, {}, "key response: The design's values are normal"),
        ({"tipping": {"Active": [0, 1, 1]}}, {}, "A tipping grid describes one trial's data"),
        ({"estimator": "mmrm", "strategy": "jr"}, {}, "An MMRM imputes nothing"),
        ({"contrasts": {"C": {"Activ": 1, "Placebo": -1}}}, {}, 'no arm "Activ". Did you mean "Active"?'),
        ({"average": {"Late": [2, 3]}}, {}, 'key average.Late: The analysis has no visit "3"'),
        ({"strategy": "jr", "borrow_from": "Other"}, {}, 'key borrow_from: The analysis has no arm "Other"'),
        ({}, sequence(visit=3), 'hypothesis "H", key visit: Analysis "a" has no visit or average "3"'),
        ({}, sequence(analysis="b"), 'There is no analysis "b"'),
        ({}, sequence(test="non-inferiority"), 'Analysis "a" has no margin'),
        ({}, {"simulation": {"visits": ["Week 4"]}}, "visits must have 2 names"),
    ],
)
def test_refusals(tmp_path, analysis, top, words):
    with pytest.raises(InputError, match=rf"d\.toml.*{re.escape(words)}"):
        loaded(tmp_path, ARMS, [{"id": "a", **analysis}], **top)


def test_values_are_not_taken_for_logs(tmp_path):
    with pytest.raises(InputError, match='the means and SDs are of logs, and those of "Placebo" cannot be'):
        loaded(tmp_path, [arm(name, [100, 98], sd=18.0) for name in ("Placebo", "A")], [{"id": "a"}], {"scale": "log"})


def test_keys_that_have_no_effect_are_warned_of(tmp_path):
    analysis = {"id": "a", "seed": 1, "strata": ["SEX"], "events": {"grace_days": 7, "no_event": ["DROPOUT"]}}
    findings = design_warnings(loaded(tmp_path, ARMS, [analysis])[0], "d.toml")
    keys = [finding.place.removeprefix('analysis "a", key ') for finding in findings]
    assert keys == ["seed", "strata", "events.grace_days", "events.no_event"]


def test_trials_that_a_real_analysis_would_refuse_are_warned_of(tmp_path):
    arms = [arm(name, [0, 0, 0], size=12, dropout={"alpha0": -1.0}) for name in ("Placebo", "Active")]
    (finding,) = design_warnings(loaded(tmp_path, arms, [{"id": "a"}])[0], "d.toml")
    assert re.search(r"would refuse \d+ of 20 trials .* the imputation model needs", finding.problem)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["design.toml", "design-plan.toml"])
def test_the_manual_s_designs_draw_no_warning(name):
    assert not design_warnings(load_design(CHECKOUT / "docs" / name, None)[0], name)
