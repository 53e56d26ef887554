"""Who has each kind of event, when, and what is said of it."""

import numpy as np
import pandas as pd
import pytest

from findings import checked, refusal, said
from rtbmi.sources.adam.events.dates import due_after_event, with_due_days
from rtbmi.sources.adam.events.disposition import as_analysed
from rtbmi.sources.settings.study_file import load_study
from several_events import DEATH, RESCUE, STOP, dated, on_day, three_kinds
from trials import EXACT, RUBIN, RULE, run, study

WIDE, BDS = three_kinds()
SEEN = WIDE[["Week 1", "Week 2", "Week 3"]].notna().to_numpy()
DUE = np.array([28, 56, 84])
RESCUED = ((WIDE["rescue"] < 84) | ((WIDE["rescue"] == 84) & ~SEEN[:, -1])).to_numpy()
DIED = (WIDE["death"] <= 84).to_numpy()
nan = np.nan


def kinds(bds, *events, **keys):
    data = checked(bds, events=list(events), better="lower", **keys)
    return data, data.trial.events.kinds


def test_missed_visits_are_due_at_the_usual_interval():
    attended = [[0, 30, 60], [100, 126, 160], [5, 33, 59]]
    due = with_due_days(np.array([*attended, [10, 20, nan], [20, nan, nan], [nan, 50, nan], [nan, nan, 90]]))
    np.testing.assert_array_equal(due[:3], attended)
    np.testing.assert_array_equal(due[3:], [[10, 20, 70], [20, 47, 80], [23, 50, 80], [30, 60, 90]])


@pytest.mark.parametrize(
    ("schedule", "measured", "day", "after"),
    [
        ([10, 20, 30], [1, 0, 0], 25, [0, 0, 1]),
        ([10, 20, 30], [1, 0, 0], 20, [0, 1, 1]),  # missed on the very day
        ([10, 20, 30], [1, 1, 0], 20, [0, 0, 1]),  # measured on the very day
        ([10, 20, 30], [1, 0, 0], 31, [0, 0, 0]),
        ([10, 20, 18], [1, 0, 1], 19, [0, 0, 0]),  # a later visit came early, so the missed one was earlier still
        ([10, 20, 30], [0, 1, 0], nan, [0, 0, 1]),
        ([nan, nan, nan], [0, 0, 0], 5, [1, 1, 1]),
    ],
)
def test_visits_due_after_an_event(schedule, measured, day, after):
    found = due_after_event(np.array([schedule], float), np.array([measured], bool), np.array([day], float))
    assert found[0].tolist() == after


def test_three_kinds_with_no_false_alarm():
    data, (stop, rescue, death) = kinds(BDS, STOP, RESCUE, DEATH)
    np.testing.assert_array_equal(stop.occurred, WIDE["stop"].notna())
    np.testing.assert_array_equal(rescue.occurred, RESCUED)
    np.testing.assert_array_equal(death.occurred, DIED)
    assert not said(data, "warning")
    assert f"{(WIDE['death'] > 84).sum()} subjects, such as" in said(data, "note")
    assert "had died" not in said(data)


@pytest.mark.slow
@pytest.mark.parametrize(("yes", "no"), [("Y", "N"), ("Y", ""), ("yes", "No"), (1, 0), (True, False)])
@pytest.mark.parametrize("date", [{}, {"date": "RESCDT"}])
def test_a_flag_as_the_reason(yes, no, date):
    bds = dated(WIDE.assign(FLAG=np.where(WIDE["rescue"].notna(), yes, no)))
    data, (_, rescue) = kinds(bds, STOP, {"name": "Rescue", "reason": "FLAG", **date})
    had_it = RESCUED if date else WIDE["rescue"].notna()
    np.testing.assert_array_equal(rescue.cause, np.where(had_it, "Rescue", ""))
    np.testing.assert_array_equal(data.trial.events.for_reason("rescue"), had_it)
    assert not said(data, "warning")


def test_a_flag_of_completers_and_a_no_among_reasons():
    wide = WIDE.assign(DONE=np.where(WIDE["stop"].isna(), "Y", "N"), DRUG=np.where(RESCUED, "Insulin", "No"))
    done, drug = {"name": "Stop", "reason": "DONE", "no_event": "Y"}, {"name": "Rescue", "reason": "DRUG"}
    data, (stop, rescue) = kinds(dated(wide).drop(columns="TRTEDT"), done, drug)
    np.testing.assert_array_equal(stop.occurred, WIDE["stop"].notna())
    np.testing.assert_array_equal(rescue.occurred, RESCUED)
    assert f'{(~RESCUED).sum()} subjects with the reason "No" had no event' in said(data, "note")


@pytest.mark.slow
@pytest.mark.parametrize("no", ["N", ""])
def test_a_flag_and_a_date_that_disagree(no):
    first, second = np.flatnonzero(RESCUED & SEEN[:, -1])[:2]
    wide = WIDE.assign(FLAG=np.where(WIDE["rescue"].notna(), "Y", no))
    wide.loc[first, "FLAG"], wide.loc[second, "RESCDT"] = no, pd.NaT
    data, (_, rescue) = kinds(dated(wide), STOP, {**RESCUE, "reason": "FLAG"})
    assert list(rescue.occurred[[first, second]]) == [False, True]
    assert "have a RESCDT, but FLAG says that they had no event" in said(data, "warning")
    assert "1 subjects have a reason for an event but no RESCDT" in said(data, "warning")


@pytest.mark.slow
@pytest.mark.parametrize("no", ["N", ""])
@pytest.mark.parametrize("date", ["EOSDT", "TRTEDT"])
@pytest.mark.parametrize("died", [DIED, DIED & False])
def test_a_flag_of_deaths_with_a_date_that_everyone_has(no, date, died):
    wide = WIDE.assign(DTHFL=np.where(died, "Y", no), EOSDT=WIDE["DTHDT"].where(died, WIDE["TRTEDT"]))
    _, (_, death) = kinds(dated(wide), STOP, {**DEATH, "reason": "DTHFL", "date": date})
    np.testing.assert_array_equal(death.occurred, died)
    assert not death.post_event[~died].any()


@pytest.mark.slow
@pytest.mark.parametrize("died", [DIED, DIED & False])
def test_a_kind_that_is_named_after_one_of_its_reasons(died):
    bds = dated(WIDE.assign(DCDECOD=WIDE["DCTREAS"].mask(died, "DEATH")).drop(columns="DTHDT"))
    rule = {"op": "<", "threshold": 99, "failures": ["death"]}
    keys = {"better": "lower", "worst_value": 40, "responder": rule, **RUBIN}

    def analysed(name, **strategies):
        return run(bds, events=[STOP, {"name": name, "reason": "DCDECOD", **strategies}], **keys)

    by_reason = {"strategies": {"DEATH": "worst"}}
    pd.testing.assert_frame_equal(analysed("Death", **by_reason).table, analysed("Left", **by_reason).table)
    assert 'for other reasons: "Adverse Event", "Moved"' in said(analysed("Death", strategy="worst"), "warning")


def test_an_event_that_everyone_has_names_the_commonest_reason():
    bds = dated(WIDE.assign(STATUS=np.where(RESCUED, "Rescued", "Not rescued")))
    data, _ = kinds(bds, STOP, {"name": "Rescue", "reason": "STATUS"})
    assert 'Every subject counts as having the event. The commonest reason is "Not rescued"' in said(data, "warning")


@pytest.mark.slow
def test_a_last_dose_after_the_endpoint_was_due():
    keys = {"events": {**STOP, "strategy": "rtb"}, "strategy": "mar", **RUBIN}
    wide, late = WIDE.copy(), "missed an endpoint that was due before their TRTEDT"
    assert late not in said(run(dated(wide), **keys))
    wide.loc[0, ["Week 3", "TRTEDT", "DCTREAS"]] = [nan, on_day(200), "Moved"]
    assert f'1 subjects, such as "S0000", {late}' in said(run(dated(wide), **keys), "warning")


@pytest.mark.slow
def test_a_worst_value_that_is_an_improvement():
    wide = WIDE.copy()
    wide.loc[DIED.argmax(), "BASE"] = 33
    keys = {"events": [STOP, DEATH], "better": "lower", "worst_value": 28, **RUBIN}
    warnings = said(run(dated(wide), responder=RULE, **keys), "warning")
    assert "count as responders by it" in warnings
    assert "a better response than most" in warnings
    assert "count as responders" not in said(run(dated(wide), responder={**RULE, "failures": ["Death"]}, **keys))


@pytest.mark.slow
def test_retrieved_dropouts_are_those_after_the_last_dose_in_any_order():
    other, keys = {**RESCUE, "name": "Other drug"}, {"strategy": "retrieved-dropout", **EXACT}
    first, second = (run(BDS, events=events, **keys) for events in ([STOP, other], [other, STOP]))
    pd.testing.assert_frame_equal(first.table, second.table)
    assert "Retrieved dropouts are taken" not in said(second)


def test_a_death_with_no_cause_given_is_a_death():
    _, (death,) = kinds(
        dated(WIDE.assign(CAUSE=np.where(WIDE.index == DIED.argmax(), "Stroke", ""))), {**DEATH, "reason": "CAUSE"}
    )
    np.testing.assert_array_equal(death.occurred, DIED)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["TRTSDT", "RANDDT", "baseline row", None])
def test_a_late_death_of_a_subject_who_was_never_seen(start):
    wide = WIDE.copy()
    wide.loc[0, ["Week 1", "Week 2", "Week 3", "DTHDT"]] = [nan, nan, nan, on_day(85)]
    bds = dated(wide)
    if start == "baseline row":
        rows = bds.drop_duplicates("USUBJID").assign(AVISIT="Day 1", AVAL=lambda b: b["BASE"], ADT=on_day(0), ABLFL="Y")
        bds = pd.concat([bds, rows], ignore_index=True)
    data, (_, death) = kinds(bds.rename(columns={"TRTSDT": start or "OTHER"}), STOP, DEATH)
    assert death.occurred[0] == (start is None)
    assert ("no dated visit to tell when their endpoint was due" in said(data, "warning")) == (start is None)


@pytest.mark.slow
def test_any_kind_that_discards_does_so_for_every_parameter_and_counts_each_value_once():
    both = pd.concat([BDS, BDS.assign(PARAMCD="OTHER", AVAL=BDS["AVAL"] ** 2)], ignore_index=True)
    keys = {"parameter": "SCORE", "ancillary": {"parameters": "OTHER"}}
    after_stop, after_rescue = WIDE[["stop"]].to_numpy() + 3 < DUE, WIDE[["rescue"]].to_numpy() < DUE

    data, _ = kinds(both, STOP, {**RESCUE, "after": "discard"}, **keys)
    kept = SEEN & ~after_rescue
    for values in (data.trial.outcome, data.trial.ancillary["OTHER"]):
        np.testing.assert_array_equal(~np.isnan(values), kept)
    np.testing.assert_array_equal(data.trial.events.ancillary_off_treatment["OTHER"][kept], after_stop[kept])
    np.testing.assert_array_equal(data.trial.events.retrieved, (kept & after_stop)[:, -1])

    data, _ = kinds(BDS, {**STOP, "after": "discard"}, {**RESCUE, "after": "discard"})
    counts = {item.reason: item.count for item in data.set_aside}
    assert counts["Dated after TRTEDT"] == (SEEN & after_stop).sum()
    assert counts["Dated after RESCDT"] == (SEEN & after_rescue & ~after_stop).sum()


@pytest.mark.slow
def test_a_failure_is_any_event_up_to_the_endpoint():
    events = kinds(BDS, STOP, RESCUE, DEATH)[0].trial.events
    assert (RESCUED & (WIDE["stop"] < WIDE["rescue"])).any()
    np.testing.assert_array_equal(events.for_reason("RESCUE"), RESCUED)
    np.testing.assert_array_equal(events.for_reason("moved"), WIDE["DCTREAS"] == "Moved")
    early = checked(BDS, visits=2, events={"reason": "DCTREAS", "date": "TRTEDT"}).trial.events
    np.testing.assert_array_equal(early.for_reason("Moved"), (WIDE["DCTREAS"] == "Moved") & (WIDE["stop"] <= 56))


@pytest.mark.slow
def test_a_list_of_one_or_with_a_kind_that_nobody_has_changes_no_number():
    table = {"reason": "DCTREAS", "date": "TRTEDT", "grace_days": 3, "strategies": {"Moved": "jr"}}
    bds, keys = BDS.assign(RESCDT=""), {"inference": "rubin", "imputations": 3}
    alone = run(bds, events=table, **keys).table
    for events in ([table | STOP], [{**RESCUE, "after": "discard"}, table | STOP]):
        pd.testing.assert_frame_equal(run(bds, events=events, **keys).table, alone)


def test_rescue_does_not_hide_an_unused_last_dose():
    assert 'for the end of treatment, set events.date = "TRTEDT"' in said(kinds(BDS, RESCUE)[0], "warning")


@pytest.mark.slow
def test_the_note_on_deaths_is_true_of_each_analysis():
    def note(**keys):
        keys = {"events": [STOP], "better": "lower", **keys}
        return said(as_analysed(checked(BDS, **keys), load_study(study(**keys)).study.analysis[0]))

    assert "as if they were alive. If the estimand counts death as the worst outcome" in note()
    assert "had died" not in note(strategy="worst")
    assert "had died" in note(estimator="mmrm")
    assert "imputed" not in note(estimator="mmrm")
    assert "do not take the worst outcome" in note(events=[{**STOP, "strategies": {"Moved": "worst"}}])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": [STOP, {"name": "Rescue"}]}, 'key events of "Rescue": Nothing says who'),
        ({"events": [STOP, {**RESCUE, "date": "RESCDAT"}]}, 'Did you mean "RESCDT"'),
        ({"events": [{**RESCUE, "strategies": {"Y": "mar"}}]}, "These are by reason"),
        ({"events": [{**RESCUE, "strategy": "jr", "strategies": {"rescue": "mar"}}]}, "Remove one of the two"),
        ({"events": [{**RESCUE, "strategy": "wurst"}]}, 'Did you mean "worst"'),
        ({"events": [DEATH]}, "needs the direction of benefit"),
        ({"worst_value": 0}, "key worst_value: It is for"),
        ({"worst_of": "response"}, "key worst_of: It is for"),
        ({"events": [DEATH], "better": "higher", "worst_value": 0, "transform": "log"}, "A log needs a positive"),
        ({"strategy": "worst", "better": "lower", "tipping": {"Low": [0, 1, 1]}}, "no δ is added"),
        ({"borrow_from": "Low"}, "No strategy of this analysis copies"),
        ({"strategy": "jr", "borrow_from": "Lou"}, 'no arm "Lou". Did you mean "Low"'),
        ({"events": {**STOP, "last_on_treatment": True}}, "is no strategy of this analysis"),
        (
            {"strategy": "retrieved-dropout", "events": {"reason": "DCTREAS", "last_on_treatment": True}},
            "Without a date",
        ),
        ({"strategy": "retrieved-dropout", "events": [{**STOP, "after": "discard"}, RESCUE, DEATH]}, "leaves none"),
        ({"strategy": "retrieved-dropout", "events": [STOP, {**RESCUE, "fallback": "jr"}]}, 'which here is "Stop"'),
    ],
)
def test_refusals(keys, message):
    assert message in refusal(BDS, **keys)
