"""What cannot be estimated is refused, with the reason."""

import pytest

import rtbmi
from trials import EXACT, RUBIN, RULE, analyse, wide_trial

WIDE = wide_trial().assign(RARE=["a", *"b" * 79])
ONE_LESS_OTHER = {"Active": 1, "Placebo": -1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"transform": "log", "response": "percent-change", "estimator": "mmrm"}, "an MMRM imputes nothing"),
        ({"transform": "log", "response": "percent-change", "estimator": "conditional-mean"}, "not linear"),
        ({"estimator": "direct", "response": "percent-change"}, "no mean percent change follows"),
        ({"estimator": "direct", "interactions": True}, "has no slopes"),
        ({"variance": "hc3", **EXACT}, "Only Rubin's rules use"),
        ({"interactions": True, "factors": ["RARE"]}, 'arm "Active": No subject has RARE "a"'),
        ({"contrasts": {"C": {"Active": 1, "Placebo": -0.9}}}, "must sum to 0, not 0.1"),
        ({"contrasts": {"C": {"Active": 0}}}, "weights are not 0"),
        ({"contrasts": {"C": {"Activ": 1, "Placebo": -1}}}, 'no arm "Activ". Did you mean "Active"'),
        ({"contrasts": {"active": ONE_LESS_OTHER}}, "also the name of an arm"),
        ({"average": {"A": ["Week 2", "Week 9"]}}, 'no visit "Week 9"'),
        ({"average": {"A": ["Week 2", "Week  2"]}}, "two spellings"),
        ({"average": {"Week 3": ["Week 2", "Week 3"]}}, "also the name of a visit"),
        ({"responder": [RULE]}, "each rule needs a name"),
        ({"responder": [{**RULE, "name": "A"}, {**RULE, "name": "a"}]}, "listed twice"),
        ({"responder": [{**RULE, "name": "A", "adjust": True}]}, 'Did you mean "adjusted"'),
        ({"responder": {**RULE, "failures": ["DEATH"]}}, "has no events"),
        ({"subgroups": ["BASE"]}, "a subgroup may have 50"),
        ({"subgroups": ["SIT"]}, "SITE"),
    ],
)
def test_refused(keys, why):
    with pytest.raises(rtbmi.InputError, match=why):
        analyse(WIDE, **keys)


def test_an_empty_list_undoes_an_inherited_one():
    emptied = analyse(WIDE, responder=[], events=[], subgroups=[], contrasts={}, transform="none", **RUBIN)
    assert emptied.equals(analyse(WIDE, **RUBIN))
