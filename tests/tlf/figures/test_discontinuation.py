"""The figure of time to discontinuation, and the columns that it is drawn from."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from reports import assert_well_laid_out, pages, words
from rtbmi.api import run_analyses
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.report import make_report
from rtbmi.tlf.results import gather_study, make_section
from trials import DATED, RUBIN, bds_trial, prepared, study, to_bds, visits_of, wide_trial, with_events

pytestmark = pytest.mark.slow

START = pd.Timestamp("2024-12-25")
WIDE, _BDS, _ = with_events(wide_trial())
BDS = _BDS.assign(TRTSDT=START)
STOPPED = (WIDE["REASON"] != "COMPLETED").to_numpy()
DAY = (WIDE["TRTEDT"] - START).dt.days.to_numpy() + 1
ON_ROWS = BDS["REASON"] != "COMPLETED"
STATUS = np.where(ON_ROWS, "DISCONTINUED", "COMPLETED")


def report(bds, **keys):
    keys = {**RUBIN, "imputations": 2, "strategy": "mar", "detail": "brief", **keys}
    file = load_study({**study(**keys), "report": {"paper": "A4"}})
    validated = validate_study(file, read_data(file, bds).tables)
    result = run_analyses(file, validated.plans)["a"]
    section = make_section(file.study.report, file.study.analysis[0], validated.prepared["a"], result)
    return make_report(gather_study(file.study, [section], ["bds"], None), ["discontinuation-figure"])


def text(bds, **keys):
    (figure,) = report(bds, **keys).outputs
    return words(figure)


def found(bds, **keys):
    return prepared(bds, strategy="mar", **keys).discontinuation


@pytest.mark.parametrize(
    ("bds", "events"),
    [
        (BDS, DATED),
        (BDS.rename(columns={"REASON": "DCTREAS"}), None),
        (BDS.assign(DCTREAS=BDS["REASON"].where(ON_ROWS)).rename(columns={"TRTSDT": "RANDDT"}), None),
        (BDS.assign(EOTSTT=np.where(ON_ROWS, "Discontinued", "Ongoing")), None),
        (BDS.rename(columns={"TRTEDT": "END"}), {**DATED, "date": "END", "name": "Study drug discontinuation"}),
        (BDS.assign(DONE=np.where(ON_ROWS, "N", "Y")), {**DATED, "reason": "DONE", "no_event": ["Y"]}),
        (BDS.assign(RESCDT=START), [{"name": "Rescue", "date": "RESCDT"}, {**DATED, "name": "End of treatment"}]),
        (BDS.assign(EOT01STT=STATUS, TR01EDT=BDS["TRTEDT"], TRTEDT=START + pd.Timedelta(days=400)), None),
    ],
)
def test_completers_are_told_from_those_who_stopped_treatment(bds, events):
    discontinuation = found(bds, events=events)
    assert not discontinuation.is_of_study
    assert list(discontinuation.discontinued) == list(STOPPED)
    assert list(discontinuation.day) == list(DAY)


@pytest.mark.parametrize(
    ("bds", "events"),
    [
        (BDS, None),  # a last dose, and nothing to say who completed
        (BDS, {"date": "TRTEDT", "grace_days": 3}),
        (BDS.drop(columns="TRTSDT"), DATED),
        (BDS.assign(RESCDT=BDS["TRTEDT"].where(ON_ROWS)), {"name": "Rescue", "date": "RESCDT"}),
        (BDS.assign(RESCDT=BDS["TRTEDT"].where(ON_ROWS)), {"date": "RESCDT"}),
        (BDS.assign(DTHFL=np.where(ON_ROWS, "Y", "")), {"name": "Death", "reason": "DTHFL", "date": "TRTEDT"}),
        (BDS, {**DATED, "name": "Treatment stopped for an adverse event"}),
        (BDS.replace("Moved", "Rescue medication"), DATED),
        (BDS.replace("Moved", "Ongoing adverse event"), DATED),
        (BDS.assign(DCTREAS=""), None),
        (BDS.assign(DCTREAS=BDS["REASON"].replace("COMPLETED", "Per schedule")), None),
        (BDS.assign(DCTREAS=BDS["REASON"].replace("Moved", "Completed part A")), None),
        (BDS.assign(EOTSTT=np.where(ON_ROWS, "Code 2", "COMPLETED")), None),
        (BDS.assign(EOTSTT=STATUS, TRTEDT=BDS["TRTEDT"].mask(BDS["REASON"] == "Moved")), None),
        (BDS.assign(EOTSTT=STATUS, TRTEDT="2025-01"), None),
        (BDS.assign(EOTSTT=STATUS, TRTEDT=BDS["ADT"]), None),
        (BDS.assign(EOTSTT=STATUS, TRTSDT=[[1]] * len(BDS)), None),
        (BDS.assign(EOTSTT=STATUS, TRTSDT="1990-01-01"), None),
        (pd.concat([BDS.assign(EOTSTT=STATUS), BDS[["TRTEDT"]]], axis=1), None),
    ],
)
def test_no_days_are_taken_from_columns_that_leave_doubt(bds, events):
    assert found(bds, events=events) is None


def test_the_numbers_under_the_curves():
    shown = text(BDS, events=DATED)
    assert shown.startswith("Time to Discontinuation of Treatment")
    for arm in ("Placebo", "Active"):
        day, stopped = DAY[WIDE["TRT01P"] == arm], STOPPED[WIDE["TRT01P"] == arm]
        row = [f"{(day >= tick).sum()} ({(stopped & (day <= tick)).sum()})" for tick in (0, 7, 14, 21)]
        assert f"{arm} {' '.join(row)} {stopped.sum()}/40 ({100 * stopped.mean():.1f})" in shown


def test_leaving_the_study_is_not_called_stopping_treatment():
    bds = BDS.rename(columns={"REASON": "DCSREAS"})
    assert "from the Study, Dated by Last Dose" in text(bds, events={**DATED, "reason": "DCSREAS"})
    shown = text(bds.assign(EOSDT=bds["TRTEDT"] + pd.Timedelta(days=9), RANDDT=START))
    assert "Days from randomisation to end of study" in shown
    assert "EOSDT - RANDDT + 1" in shown


def test_subjects_with_no_date_are_accounted_for():
    dropout, completer = WIDE["USUBJID"][STOPPED].iloc[0], WIDE["USUBJID"][~STOPPED].iloc[0]
    shown = text(BDS.assign(TRTEDT=BDS["TRTEDT"].mask(BDS["USUBJID"].isin([dropout, completer]))), events=DATED)
    assert re.search(r"1 of 80 subjects \(1 in \w+\), of whom 1 discontinued", shown)
    assert "with no TRTEDT (1) are censored at their last visit" in shown


def test_a_date_that_only_those_who_stopped_have():
    bds = BDS.assign(STOPDT=BDS["TRTEDT"].where(ON_ROWS)).drop(columns="TRTEDT")
    discontinuation = found(bds, events={"name": "Treatment discontinuation", "date": "STOPDT"})
    assert list(discontinuation.discontinued) == list(STOPPED)
    assert list(discontinuation.day) == list(np.where(STOPPED, DAY, 29))  # the others at Week 3


def test_by_visit_gaps_and_discarded_values_are_no_dropouts():
    wide, bds, _ = with_events(wide_trial(gaps=0.2))
    shown = text(bds, events={**DATED, "after": "discard"})
    assert shown.startswith("Time to Dropout, by Last Visit Observed")
    values = wide.query("TRT01P == 'Active'")[visits_of(wide)]
    gone = [0, *(values.iloc[:, k:].isna().all(axis=1).sum() for k in range(3))]
    row = [f"{40 - before} ({by})" for before, by in zip([0, *gone], gone, strict=False)]
    assert f"Active {' '.join(row)} {gone[-1]}/40" in shown
    assert "Active 40 (0) 40 (0) 40 (0) 40 (0) 0/40" in text(bds_trial(dropout=0))


def test_many_arms_and_visits_with_long_names_fit_their_pages():
    arms = ("Placebo", *(f"Product {dose} mg given once weekly under the skin, after titration" for dose in range(5)))
    wide = wide_trial(arms=arms, visits=20, dropout=0.02).rename(columns={"Week 20": "Week 20 " + "follow-up " * 9})
    drawn = report(to_bds(wide), visits=visits_of(wide), strategy="bocf", model="common")
    assert [output.title[-8:] for output in drawn.outputs] == ["(1 of 2)", "(2 of 2)"]
    assert all(arm in " ".join(map(words, drawn.outputs)) for arm in arms)
    numbered = [replace(output, number="1") for output in drawn.outputs[:1]]
    pdf = pages(render_pdf(replace(drawn, outputs=numbered), {}))
    assert_well_laid_out(pdf)
    assert "Time to Dropout" in pdf[-1].extract_text()  # the footnotes have not moved to a page of their own
