"""In version 3 the study file decides: its defaults, its labels, and what `based_on` passes on."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds import World, study

import rtbmi
from ordinary import EVENTS, EXACT, QUICK, analysed, caution_on, trial_of, warnings_of
from reports import built, named, words
from rtbmi.sources.settings.study_file import load_study
from shared import CHECKOUT

pytestmark = pytest.mark.slow

_, (BDS, ADSL) = trial_of(World((45, 45, 45), (0, -0.5, -1), stopping=(0.4, 0.4, 0.4), retrieved=0.7))
ADSL["RESCDT"] = (ADSL["TRTSDT"] + pd.Timedelta(days=40)).where(ADSL.index % 9 == 0)
ADSL["OTHERDT"] = (ADSL["TRTSDT"] + pd.Timedelta(days=70)).where(ADSL.index % 20 == 1)
DATA, ONE_FRAME = (BDS, ADSL), BDS.merge(ADSL)
RULE = {"name": "Fall", "of": "change", "op": "<=", "threshold": -5}


def test_version_3_is_version_2_with_its_keys_written_out():
    events = EVENTS | {"fewest_retrieved": 99, "fallback": "rtb"}
    keys = {"strategy": "retrieved-dropout", "subgroups": ["HALF"]}
    latest = analysed(DATA, events=events, responder=RULE, **keys)
    keys |= {"interval": "t", "subgroup_return": "reference", "responder": RULE | {"interval": "score"}}
    written_out = analysed(DATA, 2, events=events | {"fallback_in": "all-arms", "role": "treatment-end"}, **keys)
    pd.testing.assert_frame_equal(latest.table, written_out.table)
    pd.testing.assert_frame_equal(latest.subgroups, written_out.subgroups)


def test_the_statistics_never_ask_for_the_version():
    asking = [path.name for path in (CHECKOUT / "methods").rglob("*.py") if "_version" in path.read_text("utf-8")]
    assert not asking


def test_the_settings_decide_the_primary_inference():
    keys = {"strategy": "mar", "events": EVENTS | {"strategies": {"NEVER GIVEN": "rtb"}}}
    assert [analysed(DATA, version, **keys).diagnostics["a"].primary for version in (2, 3)] == ["rubin", "bootstrap"]


def with_names(events, analyses, rules, arms):
    """A study with all that can be named, and its results as numbers in a fixed order."""
    stop, rescue, other = events
    kinds = [
        {"name": rescue, "role": "rescue", "date": "RESCDT"},
        {"name": stop, "role": "treatment-end", **EVENTS, "fallback": "washout"},
        {"name": other, "role": "death", "date": "OTHERDT", "strategy": "worst", "after": "discard"},
    ]
    responder = [RULE | {"name": rules[0], "failures": [rescue]}, RULE | {"name": rules[1], "threshold": -9}]
    keys = study(id=analyses[0], reference=arms[0], events=kinds, better="lower", imputations=3, resamples=12)
    keys["analysis"][0] |= {"strategy": "retrieved-dropout", "worst_value": 90, "delta": {arms[2]: 1}}
    second = {"id": analyses[1], "based_on": analyses[0], "strategy": "rtb", "responder": responder}
    second |= {"events": [kinds[0], {"name": stop, "role": "treatment-end", **EVENTS}], "subgroups": ["SEX"]}
    keys["analysis"].append(second | {"strata": ["HALF"]})
    hypothesis = {"name": "H", "analysis": analyses[1], "arm": arms[1], "responder": rules[0]}
    keys["testing"] = {"procedure": "holm", "hypotheses": [hypothesis]}

    original = dict(zip(arms, ("Placebo", "Drug", "High"), strict=True))
    results = rtbmi.analyze(keys, BDS, ADSL.replace({"TRT01P": {old: new for new, old in original.items()}}))
    assert load_study(keys).study.primary.id == analyses[0]
    rows = pd.concat([results.table, results.subgroups, results.testing])
    rows = rows.assign(arm=rows["arm"].map(original)).sort_values("arm", kind="stable")
    return rows[["estimate", "se", "lower", "upper", "p_value"]].to_numpy()


def names(count):
    """Among them are those that versions 1 and 2 take a meaning from."""
    telling = ["Rescue", "Insulin", "Death", "died", "primary", "Placebo", "Completed", "worst", "Ongoing", "Last dose"]
    name = st.sampled_from(telling) | st.text("abcXYZ", min_size=2, max_size=6)
    return st.lists(name, min_size=count, max_size=count, unique_by=str.casefold)


@pytest.fixture(scope="module")
def with_plain_names():
    return with_names(["E1", "E2", "E3"], ["A1", "A2"], ["R1", "R2"], ["T1", "T2", "T3"])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(events=names(3), analyses=names(2), rules=names(2), arms=names(3))
def test_no_name_changes_a_number(with_plain_names, events, analyses, rules, arms):
    np.testing.assert_allclose(with_names(events, analyses, rules, arms), with_plain_names, rtol=1e-9, atol=1e-12)


def test_a_list_of_events_needs_roles_that_version_2_guesses_and_shows():
    events = [{"name": "Rescue", "date": "RESCDT"}, {"name": "Stop", **EVENTS}]
    with pytest.raises(rtbmi.InputError, match=r'key events\.role of "Rescue"'):
        analysed(DATA, events=events)
    report, _ = built(study(2, events=events, responder=[RULE], **QUICK), ONE_FRAME, ["settings"])
    shown = words(*named(report, "settings"))
    for guess in ('The role of "Rescue" is rescue', '"Stop" is the end of treatment', "It leads with its means"):
        assert guess in shown

    report, _ = built(study(events=EVENTS, responder=[RULE], **QUICK), ONE_FRAME, ["settings"])
    assert "Guessed" not in words(*named(report, "settings"))


@pytest.mark.parametrize("keys, leads", [({}, "responders"), ({"lead": "means"}, "mean change")])
@pytest.mark.parametrize("responder", [RULE, [RULE]], ids=["table", "list"])
def test_the_form_of_a_rule_does_not_decide_what_leads(responder, keys, leads):
    report, _ = built(study(responder=responder, detail="brief", **QUICK, **keys), ONE_FRAME)
    (result,) = [answer for answer in report.first_page if answer.question == "Primary result"]
    assert f"from Placebo in {leads}" in result.paragraphs[0]


def test_an_id_does_not_decide_the_primary_analysis():
    keys = study(events=EVENTS, **EXACT)
    keys["analysis"].append({"id": "primary", "based_on": "a"})
    assert [load_study(keys | {"version": version}).study.primary.id for version in (2, 3)] == ["primary", "a"]
    assert [finding.place for finding in warnings_of(rtbmi.analyze(keys, *DATA))] == ["key study.primary"]

    keys["study"]["primary"] = "primary"
    assert load_study(keys).study.primary.id == "primary"


def with_child(parent, child, version=3):
    keys = study(version, id="parent", parameter="SCORE", better="lower", **parent)
    keys["analysis"].append({"id": "a", "based_on": "parent", **child})
    return keys


NUMBERS = {
    "margin": {"margin": 3},
    "bounds": {"bounds": [0, 99]},
    "tipping": {"tipping": {"Drug": [0, 2, 1]}},
    "delta": {"delta": {"Drug": 2}},
    "responder": {"responder": RULE},
    "worst_value": {"strategy": "worst", "worst_value": 9, "worst_of": "response"},
}


@pytest.mark.parametrize("key", NUMBERS)
@pytest.mark.parametrize(
    "change", [{"parameter": "WEIGHT"}, {"dataset": "labs"}, {"transform": "log"}, {"response": "percent-change"}]
)
def test_a_number_does_not_reach_other_units(key, change):
    keys = with_child(NUMBERS[key], change)
    if key in ("bounds", "responder") and change.keys() & {"transform", "response"}:  # they are as values are recorded
        assert getattr(load_study(keys).study.analysis[1], key)
        return
    with pytest.raises(rtbmi.InputError, match=f'"a", key {key}: .* comes by based_on from analysis "parent"'):
        load_study(keys)
    assert getattr(load_study(with_child(NUMBERS[key], change | NUMBERS[key])).study.analysis[1], key)
    assert not getattr(load_study(with_child(NUMBERS[key], change | {key: []})).study.analysis[1], key)


def test_nor_by_way_of_another_analysis():
    keys = with_child({"margin": 3}, {})
    keys["analysis"].append({"id": "c", "based_on": "a", "parameter": "WEIGHT"})
    with pytest.raises(rtbmi.InputError, match='"c", key margin: It comes by based_on from analysis "parent"'):
        load_study(keys)


def test_version_2_carries_it_with_a_warning():
    keys = with_child(
        {"margin": 3, "strategy": "mar", "events": EVENTS, **EXACT}, {"response": "percent-change"}, version=2
    )
    results = rtbmi.analyze(keys, *DATA)
    assert "on another scale" in caution_on(results, "margin").problem
    assert not results.cautions["parent"]
    assert results.table.query("analysis == 'a'")["p_noninferiority"].notna().any()


STOPPED = {"name": "Stop", "role": "treatment-end", **EVENTS}
DIED = {"name": "Died", "role": "death", "date": "OTHERDT", "after": "discard"}
EVERYTHING = {
    **{"return_to": "arm", "bounds": [0, 99], "pmm_donors": 3, "responder": RULE, "inference": ["rubin", "bootstrap"]},
    **{"variance": "hc3", "worst_value": 90, "strategy": "rtb", "events": [STOPPED, DIED | {"strategy": "worst"}]},
}
FALLS_BACK = {"events": STOPPED | {"fallback": "jr", "last_on_treatment": True}, "borrow_from": "Drug"}


@pytest.mark.parametrize(
    "parent, child, alone",
    [
        ({"return_to": "arm", "pmm_donors": 3}, {"strategy": "mar"}, {}),
        ({"strategy": "rtb-bivariate", "rho": 0.5}, {"strategy": "rtb"}, {}),
        ({"strategy": "retrieved-dropout", **FALLS_BACK}, {"strategy": "rtb"}, {"events": STOPPED}),
        ({"estimator": "mmrm", "mmrm": {"covariance": "cs"}, "inference": "sandwich"}, {"estimator": "direct"}, {}),
        (EVERYTHING, {"estimator": "mmrm"}, {"events": [STOPPED, DIED]}),
        (
            EVERYTHING,
            {"estimator": "conditional-mean", "events": []},
            {"return_to": "arm", "inference": "bootstrap", "strategy": "rtb"},
        ),
    ],
)
def test_a_key_that_cannot_apply_is_dropped(parent, child, alone):
    inheriting = load_study(with_child(parent, child)).study.analysis[1]
    own = {key: value for key, value in child.items() if value != []}
    (written_out,) = load_study(study(parameter="SCORE", better="lower", **own, **alone)).study.analysis
    assert inheriting.model_dump() == written_out.model_dump()
    assert ("key responder" in [remark.place for remark in inheriting.remarks]) == ("responder" in parent)


def test_a_key_of_its_own_is_still_refused():
    with pytest.raises(rtbmi.InputError, match="key bounds: An MMRM has no imputed values"):
        rtbmi.analyze(with_child(EXACT, {"estimator": "mmrm", "bounds": [0, 99]}), *DATA)
    with pytest.raises(rtbmi.InputError, match="key lead: The analysis has no responder rule"):
        analysed(DATA, lead="responders")
