"""What the report says of several kinds of event."""

import pytest

from reports import built, cells, named, words
from several_events import DEATH, RESCUE, STOP, three_kinds
from trials import RUBIN, THREE, study

WIDE, BDS = three_kinds()


def by_arm(subjects):
    return {arm: str((subjects & (WIDE["TRT01P"] == arm)).sum()) for arm in THREE}


@pytest.mark.slow
def test_three_kinds_in_the_table_the_listing_and_the_appendix():
    stop = {**STOP, "strategies": {"Moved": "retrieved-dropout"}, "last_on_treatment": True}
    events = [stop, {**RESCUE, "after": "discard", "strategy": "jr"}, DEATH]
    keys = {"events": events, "better": "lower", "worst_of": "response", "borrow_from": "Low"}
    report, _ = built(study(**keys, **RUBIN), BDS)
    (table,) = map(cells, named(report, "events"))
    died, discarded = WIDE["death"] <= 84, WIDE["rescue"] < 84
    retrieved = (WIDE["stop"] < 81) & WIDE["Week 3"].notna() & ~discarded
    for group, row, subjects in [
        ("Stop, n", "Moved", WIDE["DCTREAS"] == "Moved"),
        ("Death, n", "Any", died),
        ("Subjects with an event, n", "Retrieved dropouts", retrieved),
        ("With an event, and imputed at Week 3, n", "Death", died),
        ("With an event, and imputed at Week 3, n", "Rescue", discarded & ~died & ~(WIDE["stop"] <= WIDE["rescue"])),
    ]:
        assert table[group][row].items() >= by_arm(subjects).items()

    text = " ".join(map(words, report.outputs))
    assert text.count("worst (Death)") == died.sum()
    for sentence in [
        'After "Stop" for the reason "Moved": retrieved dropouts',
        "the last value on treatment (the baseline if there was none)",
        "the subject has the Low arm's means",
        "the highest change observed at that visit in any arm, from the subject's own baseline",
        "Rescue: values dated after RESCDT are post-event, and were discarded",
    ]:
        assert sentence in text
