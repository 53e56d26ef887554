"""The listed visits' order, against whatever in the data tells it."""

import pandas as pd
import pytest

from findings import checked, said
from trials import bds_trial, wide_trial

BDS = bds_trial()
K = BDS["AVISIT"].str[-1].astype(int)
START = pd.Timestamp("2025-01-01") + pd.to_timedelta(BDS["USUBJID"].str[1:].astype(int) * 11, "D")


def warned(labels, listed, **columns):
    bds = BDS.assign(AVISIT=K.map(dict(enumerate(labels, 1))), **columns)
    return said(checked(bds, visits=[labels[k] for k in listed]), "warning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "columns",
    [
        {"AVISITN": K},
        {"VISITNUM": K + 2},
        {"ADY": 7 * K},
        {"QSDY": 7 * K},
        {"ADT": START + pd.to_timedelta(7 * K, "D")},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_column_tells(columns):
    labels = ["Start", "Middle", "End"]
    assert warned(labels, [0, 1, 2], **columns) == ""
    message = warned(labels, [0, 2, 1], **columns)
    assert f"against the order of {next(iter(columns))}" in message
    assert message.count("is listed before") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        ["Week 4", "Week 8", "Week 12"],
        ["Day 10", "Week 4", "Month 3"],
        ["Week 4", "Week 8", "Week 10 (T)"],
        ["Visit-1", "Visit-2", "Visit-10"],
        ["Cycle 1 Day 8", "Cycle 1 Day 15", "Cycle 2 Day 1"],
        ["0.5", "2", "10"],
    ],
    ids=lambda labels: labels[-1],
)
def test_the_labels_tell(labels):
    assert warned(labels, [0, 1, 2]) == ""
    assert "against the order of the numbers in their names" in warned(labels, [0, 2, 1])


def test_labels_that_count_from_another_start_do_not():
    assert warned(["Week 8", "Week 12", "Follow-up week 4"], [0, 1, 2]) == ""
    assert warned(["Week 8", "Week 12", "Week 4 off drug"], [0, 1, 2], ADY=7 * K) == ""


def test_numbers_that_follow_the_alphabet_do_not_outvote_the_labels():
    assert "in their names" in warned(["Week 4", "Week 8", "Week 12"], [2, 0, 1], AVISITN=K % 3)


def test_a_tie():
    assert '"Week 8" and "Week 12" are tied in AVISITN' in warned(
        ["Week 4", "Week 8", "Week 12"], [0, 1, 2], AVISITN=K.clip(1, 2)
    )
    assert "tied in ADY" in warned(["Start", "Middle", "End"], [0, 1, 2], ADY=K.clip(1, 2))
    assert warned(["Hour 1", "Hour 2", "Hour 4"], [0, 1, 2], ADY=1) == ""


def test_the_columns_of_wide_data():
    message = said(checked(wide_trial(), visits=["Week 1", "Week 3", "Week 2"]), "warning")
    assert '"Week 3" is listed before "Week 2"' in message
    assert "AVISIT" not in message
