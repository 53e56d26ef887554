"""Each distinct estimand is set out once, under the strategy of ICH E9(R1) that its settings amount to."""

import pytest

from reports import built
from rtbmi import InputError
from rtbmi.sources.settings.study_file import load_study
from several_events import DEATH, RESCUE, STOP, three_kinds
from trials import RUBIN, RULE, study

WIDE, BDS = three_kinds()
FIVE = ["Treatment", "Population", "Variable", "Intercurrent events", "Population-level summary"]


def study_of(first, **others):
    keys = study(**RUBIN, better="lower", **first)
    keys["analysis"] += [{"id": name, "based_on": "a", **other} for name, other in others.items()]
    return keys


def estimands(keys, bds=BDS):
    """For each, the lines of each attribute."""
    (table,) = built(keys, bds, ["estimands"])[0].outputs
    found = []
    for group in table.body.groups:
        found.append({})
        for label, line in group.rows:
            found[-1].setdefault(label or next(reversed(found[-1])), []).append(line)
    return found


def analyses(estimand):
    return [line.split()[1].rstrip(".") for line in estimand["Estimated by"]]


@pytest.mark.slow
def test_the_five_attributes_and_three_strategies():
    events = [STOP, {**RESCUE, "after": "discard", "strategy": "mar"}, DEATH]
    (only,) = estimands(study_of({"events": events, "worst_value": 40}))
    assert list(only) == [*FIVE, "Estimated by"]
    assert only["Treatment"] == ["High and Low, each against Placebo."]
    assert only["Variable"] == ["Change from baseline in SCORE at Week 3."]
    stop, rescue, death = only["Intercurrent events"]
    assert stop.startswith("Stop: treatment-policy strategy.")
    assert rescue.startswith("Rescue: hypothetical strategy.")
    assert "without the event" in rescue
    assert death == "Death: composite strategy. The outcome is then a value of 40."


@pytest.mark.slow
def test_a_treatment_policy_says_how_many_were_followed_up():
    (only,) = estimands(study_of({"events": [STOP]}))
    stopped = WIDE[WIDE["DCTREAS"] != "COMPLETED"]
    counts = f"of all {len(stopped)} subjects with this event, {stopped['Week 3'].count()} have a value at Week 3."
    assert only["Intercurrent events"][0].endswith(counts)


def test_no_treatment_policy_is_claimed_without_values_after_the_event():
    on_treatment = BDS[BDS["ADT"] <= BDS["TRTEDT"]]
    (only,) = estimands(study_of({"events": [STOP], "strategy": "mar"}), on_treatment)
    assert "none was measured" in only["Intercurrent events"][0]
    assert "treatment-policy strategy" not in only["Intercurrent events"][0]


def test_a_reason_with_a_strategy_of_its_own():
    stop = {**STOP, "after": "discard", "strategies": {"Moved": "mar"}}
    (only,) = estimands(study_of({"events": [stop]}))
    moved, others = only["Intercurrent events"]
    assert moved.startswith('Stop, for the reason "Moved": hypothetical')
    assert others.startswith("Stop, for any other reason: hypothetical")
    assert others.endswith("return to baseline.")


@pytest.mark.slow
def test_analyses_share_an_estimand_unless_they_ask_another_question():
    keys = study_of(
        {"events": [STOP]},
        jump={"strategy": "jr"},
        adjusted={"factors": ["SITE"]},
        hypothetical={"events": [{**STOP, "after": "discard"}], "strategy": "mar"},
        mixed={"events": [{**STOP, "after": "discard"}], "estimator": "mmrm", "inference": ["satterthwaite"]},
        early={"visits": ["Week 1", "Week 2"]},
        logs={"transform": "log"},
        lone={"responder": RULE},
        listed={"responder": [{"name": "Two", **RULE}]},
    )
    assert list(map(analyses, estimands(keys))) == [
        ["a", "jump", "adjusted", "listed"],
        ["hypothetical", "mixed"],
        ["early"],
        ["logs"],
        ["lone", "listed"],
    ]


@pytest.mark.slow
def test_the_users_words_stand_beside_the_settings_and_are_inherited_only_while_true():
    words = {"population": "Adults with <b>pain</b>", "events": "Regardless of stopping"}
    keys = study_of(
        {"events": [STOP], "estimand": words},
        jump={"strategy": "jr"},
        hypothetical={"events": [{**STOP, "after": "discard"}]},
        reworded={"estimand": {"population": "Children"}},
    )
    first, second, third = estimands(keys)
    assert analyses(first) == ["a", "jump"]
    assert first["Population"] == [words["population"], "As analysed: All subjects: 150 subjects."]
    assert first["Intercurrent events"][0] == words["events"]
    assert second["Population"] == first["Population"]
    assert second["Intercurrent events"][0].startswith("Stop: hypothetical")
    assert third["Population"][0] == "Children"


def test_words_are_not_inherited_past_an_analysis_that_outdated_them():
    keys = study_of({"estimand": {"variable": "Change in score"}}, logs={"transform": "log"})
    keys["analysis"].append({"id": "again", "based_on": "logs", "strategy": "mar"})
    assert [each.estimand.variable for each in load_study(keys).study.analysis] == ["Change in score", "", ""]


def test_a_misspelt_attribute():
    with pytest.raises(InputError, match=r'key estimand\.event: Unknown key\. Did you mean "events"'):
        load_study(study_of({"estimand": {"event": "x"}}))
