"""Nobody silently becomes, or fails to be, a subject with an event."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import rtbmi
from trials import DATED, EXACT, prepared, study, wide_trial, with_events

pytestmark = pytest.mark.slow

WIDE, BDS, LATE = with_events(wide_trial(n=60), share=0.25)
COMPLETER = BDS["REASON"] == "COMPLETED"
RETRIEVED = {"strategy": "retrieved-dropout", "events": {"reason": "REASON"}}


def run(bds, adsl=None, **keys):
    return rtbmi.analyze(study(**keys, **EXACT), bds=bds, adsl=adsl)


def warnings(results):
    return [finding for finding in results.findings if finding.severity == "warning"]


def following(remedy, events):
    """The events' settings, with the key that the remedy spells out."""
    return events | tomllib.loads(re.search(r"events\.(\w+ = (\[.*\]|\d+|\"\w+\"))", remedy)[1])


def completers_as(reason):
    return BDS.drop(columns="TRTEDT").assign(REASON=BDS["REASON"].mask(COMPLETER, reason))


@pytest.mark.parametrize("reason", ["COMPLETED TREATMENT", "Study completed per protocol", "completer", "1=Complete"])
def test_completers_under_another_wording(reason):
    results = run(completers_as(reason), **RETRIEVED)
    pd.testing.assert_frame_equal(results.table, run(BDS, **RETRIEVED).table)
    (note,) = results.findings
    assert f'"{reason}" count as completers' in note.problem


@pytest.mark.parametrize("reason", ["NOT COMPLETED", "Completed study off treatment", "COMPLETED SUICIDE"])
def test_a_reason_that_only_looks_like_completion(reason):
    events = prepared(BDS.replace("Moved", reason), **RETRIEVED).trial.events
    assert list(events.occurred) == list(WIDE["REASON"] != "COMPLETED")


@pytest.mark.parametrize("reason", ["ABGESCHLOSSEN", "0", "ONGOING"])
def test_completers_under_a_name_that_only_the_data_show(reason):
    (warning,) = warnings(run(completers_as(reason), **RETRIEVED))
    mended = run(completers_as(reason), **{**RETRIEVED, "events": following(warning.remedy, RETRIEVED["events"])})
    pd.testing.assert_frame_equal(mended.table, run(BDS, **RETRIEVED).table)
    assert not mended.findings


def last_dose(days_before, share=1.0):
    """That share of completers take it so many days before the last visit, and the others on its day."""
    early = BDS["USUBJID"].str[1:].astype(int) < share * len(WIDE)
    day = pd.Timestamp("2025-01-22") - pd.to_timedelta(days_before * early, "D")
    stopped = BDS["TRTEDT"] + pd.Timedelta(days=3)
    return BDS.assign(TRTEDT=day.where(COMPLETER, stopped))


@pytest.mark.parametrize("events", [{"date": "TRTEDT"}, {"date": "TRTEDT", "reason": "REASON"}])
@pytest.mark.parametrize("after", ["keep", "discard"])
def test_a_last_dose_just_before_the_last_visit(events, after):
    def spread_out(bds):  # visits four weeks apart, so that only completers have a value soon after the last dose
        visit = bds["ADT"] + 3 * (bds["ADT"] - pd.Timestamp("2025-01-01"))
        shift = (3 * (bds["TRTEDT"] - pd.Timestamp("2025-01-01"))).mask(COMPLETER, pd.Timedelta(days=63))
        return bds.assign(ADT=visit, TRTEDT=bds["TRTEDT"] + shift)

    events, bds = {**events, "after": after}, spread_out(last_dose(1, share=0.2))
    warning, *others = warnings(run(bds, events=events))
    # Discarding those completers' endpoints leaves most of one arm's missing, which has its own warning.
    mostly_missing = "62% of its endpoints are missing, so its result rests mostly on the strategy."
    assert [other.problem for other in others] == ([mostly_missing] if after == "discard" else [])
    mended, clean = run(bds, events=following(warning.remedy, events)), run(spread_out(last_dose(0)), events=events)
    pd.testing.assert_frame_equal(mended.table, clean.table)
    assert not warnings(mended) + warnings(clean)


def test_every_completers_last_dose_is_before_the_last_visit():
    events = {"date": "TRTEDT", "reason": "REASON"}
    results = run(last_dose(1), events=events)
    pd.testing.assert_frame_equal(results.table, run(last_dose(0), events=events).table)
    assert "events.grace_days = 1" in warnings(results)[0].remedy


@pytest.mark.parametrize("events", [DATED, {"date": "TRTEDT", "grace_days": 7}])
def test_an_event_with_no_date(events):
    undated = WIDE.loc[LATE[:, -1], "USUBJID"][:4]
    results = run(BDS.assign(TRTEDT=BDS["TRTEDT"].mask(BDS["USUBJID"].isin(undated))), events=events)
    (warning,) = warnings(results)
    assert re.match(f'4 subjects have.* no TRTEDT, such as "{undated.iloc[0]}".* 4 of those are', warning.problem)


def test_a_date_that_only_subjects_with_an_event_have():
    events = {"date": "TRTEDT", "grace_days": 7}
    results = run(BDS.assign(TRTEDT=BDS["TRTEDT"].mask(COMPLETER)), events=events)
    pd.testing.assert_frame_equal(results.table, run(BDS, events=events).table)
    assert not warnings(results)


@pytest.mark.parametrize("column", ["TRTEDT", "RFXENDTC"])
def test_a_last_dose_date_that_the_study_does_not_use(column):
    adsl = WIDE[["USUBJID", "TRTEDT"]].rename(columns={"TRTEDT": column})
    (warning,) = warnings(run(BDS.drop(columns="TRTEDT"), adsl))
    assert f"{(LATE.sum())} values of {LATE.any(axis=1).sum()} subjects" in warning.problem
    assert following(warning.remedy, {}) == {"date": column}


def test_an_unused_last_dose_date_stops_nothing():
    assert not run(BDS.assign(TRTEDT="2025-02")).findings
    assert not run(BDS.assign(TRTEDT="#REF!", DTHFL="#REF!", DCDECOD=b"\x81\x8d")).findings
    assert not run(BDS[COMPLETER]).findings


@pytest.mark.parametrize(
    ("column", "dead", "alive"),
    [("DTHFL", "Y", ""), ("DTHDT", "2025-02-01", None), ("DCSREAS", "Death", "DEATH OF SPOUSE")],
)
def test_imputed_subjects_who_had_died(column, dead, alive):
    died = WIDE.index % 3 == 0
    adsl = WIDE[["USUBJID"]].assign(**{column: np.where(died, dead, alive)})
    (note,) = run(BDS, adsl, events=DATED).findings
    lost = WIDE["Week 3"].isna()
    assert note.problem.startswith(
        f"{(died & lost).sum()} of the {lost.sum()} subjects with an imputed endpoint had died"
    )


@pytest.mark.parametrize("events", [DATED, {"reason": "REASON"}, {"date": "TRTEDT", "grace_days": 7}])
def test_subjects_who_only_missed_the_endpoint(events):
    absent = WIDE.loc[WIDE["REASON"] == "COMPLETED", "USUBJID"][:5]
    bds = BDS[~(BDS["USUBJID"].isin(absent) & (BDS["AVISIT"] == "Week 3"))].drop(
        columns=[] if "date" in events else "ADT"
    )
    (note,) = run(bds, events=events).findings
    assert re.match(r"5 of the \d+ subjects with an imputed endpoint had no event", note.problem)


def test_the_note_on_a_missed_endpoint_says_whose_strategy_applies():
    absent = WIDE.loc[WIDE["REASON"] == "COMPLETED", "USUBJID"][:5]
    bds = BDS[~(BDS["USUBJID"].isin(absent) & (BDS["AVISIT"] == "Week 3"))]
    for strategies, said in [({"Moved": "mar"}, "take the analysis's"), ({"Completed": "mar"}, "take their reason's")]:
        (note,) = run(bds, events={**DATED, "strategies": strategies}).findings
        assert said in note.problem
