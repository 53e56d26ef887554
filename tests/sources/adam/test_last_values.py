"""The findings about the data are true of "locf" and "observed", and tell where "locf" passes over a value."""

import numpy as np
import pandas as pd
import pytest

from findings import checked, refusal, said
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from shared import SHARED, needs_shared
from trials import to_bds, wide_trial, with_events

pytestmark = pytest.mark.slow

WIDE = wide_trial()
BDS = to_bds(WIDE).dropna(subset="AVAL")
WEEK = BDS["AVISIT"].str[-1].astype(int)
START = pd.Timestamp("2025-01-01")


def cautions(data):
    return [finding.caution for finding in data.findings if finding.caution]


@pytest.mark.parametrize(
    "clock",
    [{}, {"AVISITN": WEEK}, {"ADY": 7 * WEEK + 1}, {"TRTSDT": START, "ADT": START + pd.to_timedelta(7 * WEEK, "D")}],
    ids=["names", "numbers", "days", "dates"],
)
def test_values_at_a_visit_that_is_not_listed_are_not_carried(clock):
    bds, visits = BDS.assign(**clock), ["Week 1", "Week 3"]
    passed_over = (WIDE["Week 2"].notna() & WIDE["Week 3"].isna()).sum()
    data = checked(bds, visits=visits, strategy="locf")
    assert f'at "Week 2", for {passed_over} subjects. At the endpoint it does so for {passed_over}.' in said(data)
    assert cautions(data) == ["last values not carried"]
    assert not checked(bds, visits=visits, strategy="observed").findings
    assert not checked(bds, visits=["Week 1", "Week 2"], strategy="locf").findings


def test_an_early_termination_counts_but_not_a_copy_or_a_screening():
    bds = BDS.assign(ADY=7 * WEEK + 1, AVISITN=WEEK)
    last = bds.drop_duplicates("USUBJID", keep="last").assign(AVISITN=99)
    others = [last.assign(AVISIT="Last value"), last.assign(AVISIT="Screening", ADY=-7, AVISITN=0.5)]
    assert not checked(pd.concat([bds, *others]), strategy="locf").findings
    early = last[last["ADY"] < 20][:2].assign(AVISIT="Early termination", AVAL=25.0, ADY=lambda rows: rows["ADY"] + 3)
    assert 'at "Early termination", for 2 subjects' in said(checked(pd.concat([bds, *others, early]), strategy="locf"))


def test_neither_a_baseline_of_any_name_nor_an_earlier_period_is_passed_over():
    bds = BDS.assign(AVISITN=WEEK, APERIOD=2)
    first = to_bds(WIDE).drop_duplicates("USUBJID").assign(AVISITN=0.5, AVISIT="Start")
    for earlier in (first.assign(AVAL=first["BASE"], APERIOD=2), first.assign(AVAL=20.0, APERIOD=1)):
        assert "passes over" not in said(checked(pd.concat([earlier, bds]), strategy="locf"))
    assert "passes over" in said(checked(pd.concat([first.assign(AVAL=20.0, APERIOD=2), bds]), strategy="locf"))


def test_the_sponsors_carried_values_are_set_aside_and_compared():
    carried = to_bds(WIDE.assign(**WIDE.loc[:, "BASE":].ffill(axis=1)))
    bds = carried.assign(DTYPE=np.where(carried.index.isin(BDS.index), "", "LOCF"))
    data = checked(bds, strategy="locf")
    assert data.rows_used == len(BDS)
    assert not data.findings
    bds.loc[bds.index[bds["DTYPE"] == "LOCF"][0], "AVAL"] = 17.5
    assert "differ at 1 visits of 1 subjects. Here the row has 17.5" in said(checked(bds, strategy="locf"), "warning")
    assert not checked(bds, strategy="mar").findings
    bds.loc[bds["AVISIT"] == "Week 3", "DTYPE"] = "LOCF"
    assert 'Every value at "Week 3" is imputed in the data' in refusal(bds, strategy="locf")


def test_deaths_and_values_after_the_last_dose_are_worded_for_the_strategy():
    wide, bds, _ = with_events(WIDE)
    bds["DTHFL"] = np.where(bds["USUBJID"].isin(wide["USUBJID"][wide["Week 3"].isna()][:2]), "Y", "")
    by_mar, by_locf, by_observed = (checked(bds, strategy=name) for name in ("mar", "locf", "observed"))
    assert cautions(by_mar) == ["values seen off treatment"]
    assert not cautions(by_locf) + cautions(by_observed)
    assert "analysed like any other" in said(by_locf, "note")
    assert "as if they were alive" in said(by_locf)
    assert "They are left out there" in said(by_observed)
    assert "imputed" not in said(by_observed)


@needs_shared
def test_the_pilots_carried_and_derived_values_raise_no_warning():
    file = load_study(SHARED / "section" / "pilot.toml")
    prepared = validate_study(file, read_data(file).tables).prepared
    assert [name for name, data in prepared.items() if said(data, "warning")] == ["mmrm"]
    assert prepared["npi"].rows_used == 210
