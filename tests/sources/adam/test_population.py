"""A population by conditions is the trial of those subjects alone, whatever the source, and a slip in it is named."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import rtbmi
from findings import assert_same_trial, checked, refusal, said
from formats import WRITERS, save
from rtbmi.audit.inputs import used_tables
from rtbmi.sources.extract import read_data
from rtbmi.sources.readers import to_table
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from trials import RUBIN, study, to_bds, wide_trial

pytestmark = pytest.mark.slow

WIDE = wide_trial(n=60).assign(
    SEX=np.resize(["M", "M", "F", "F", "M"], 120),
    EFFFL=np.resize(["Y"] * 6 + [""], 120),
    DOSE=np.resize([2.5, 5, 10], 120),
)
BDS = to_bds(WIDE)
OF_SUBJECTS = ["SEX", "EFFFL", "DOSE", "SITE"]
CONDITIONS = {"efffl": "Y", "SEX": "m", "DOSE": [2.5, 10]}
CHOSEN = tuple(WIDE.query("EFFFL == 'Y' and SEX == 'M' and DOSE != 5")["USUBJID"])


def from_source(source, **data):
    file = load_study({**study(population=CONDITIONS), "data": {"bds": source, **data}})
    return validate_study(file, read_data(file).tables).prepared["a"]


@pytest.mark.parametrize("in_adsl", [[], ["SEX"], OF_SUBJECTS])
def test_it_is_the_trial_of_those_subjects_alone(in_adsl):
    data = checked(BDS.drop(columns=in_adsl), WIDE[["USUBJID", *in_adsl]], population=CONDITIONS)
    assert_same_trial(data, checked(BDS[BDS["USUBJID"].isin(CHOSEN)]))
    assert sum(each.count for each in data.set_aside if each.unit == "subjects") == len(WIDE) - len(CHOSEN)
    assert data.rows_used + sum(each.count for each in data.set_aside if each.unit == "rows") == len(BDS)
    assert not said(data, "warning")


@pytest.mark.parametrize("name", WRITERS)
def test_its_columns_are_read_from_every_format(name, tmp_path, monkeypatch):
    monkeypatch.setattr(to_table, "ALL_COLUMNS_UP_TO", 0)
    assert from_source(str(save(BDS, tmp_path, name))).trial.subjects == CHOSEN


def test_its_columns_are_read_from_a_database_and_with_decimal_commas(tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "trial.db")) as connection:
        BDS.to_sql("adqs", connection, index=False)
    monkeypatch.setenv("TRIAL_URL", f"sqlite:///{tmp_path / 'trial.db'}")
    assert from_source({"url_env": "TRIAL_URL", "table": "adqs"}).trial.subjects == CHOSEN
    BDS.to_csv(tmp_path / "commas.csv", index=False, sep=";", decimal=",")
    assert from_source(str(tmp_path / "commas.csv")).trial.subjects == CHOSEN


def test_its_columns_are_stored():
    file = load_study(study(population=CONDITIONS))
    stored = used_tables(file.study, read_data(file, BDS).tables)["bds"].frame
    assert checked(stored, population=CONDITIONS).trial.subjects == CHOSEN


@pytest.mark.parametrize(
    ("cells", "wanted", "kept"),
    [
        (["Y", "yes", "N", "", "TRUE"], "Y", [0, 1, 4]),
        ([1, 1, 0, 0, 1], "Y", [0, 1, 4]),
        (["Y", "Y", "", "", ""], "N", [2, 3, 4]),  # a flag that only ever says yes
        (["Y", "N", "N", "", "N"], "N", [1, 2, 4]),  # here an empty cell is unknown
        (["Y", "N", "NA", "NA", "N"], "N", [1, 4]),  # as R writes it
        (["Y", "N", "U", "Yes", "U"], "Y", [0, 3]),
        (["NA", "EU", "NA", "", "EU "], "NA", [0, 2]),
        (["NA", "EU", "NA", "", "eu "], ["EU", ""], [1, 3, 4]),
        (["701", "0701", "702", "701.0", "."], 701, [0, 1, 3]),
    ],
)
def test_how_values_match(cells, wanted, kept):
    adsl = WIDE[["USUBJID"]].assign(GROUP=np.resize(cells, 120))
    data = checked(BDS, adsl, population={"GROUP": wanted})
    assert data.trial.subjects == tuple(adsl["USUBJID"][np.isin(adsl.index % 5, kept)])


@pytest.mark.parametrize(("cell", "told"), [("", "empty"), ("M.", '"M."'), ("Male", '"Male"')])
def test_subjects_who_may_belong_are_warned_of(cell, told):
    adsl = WIDE[["USUBJID", "SEX"]].assign(SEX=WIDE["SEX"].mask(WIDE.index < 2, cell))
    assert f'It is {told} for 2 subjects, such as "S0000"' in said(checked(BDS, adsl, population={"SEX": "M"}))


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ({"SEXE": "M"}, 'There is no column "SEXE". Did you mean "SEX"?'),
        ({"SEX": "Male"}, 'no subject with the value "Male". Set population from those that are there: "F", "M"'),
        ({"SITE": ["North", "Soutth"]}, 'no subject with the value "Soutth". Did you mean "South"?'),
        ({"DOSE": "Y"}, 'no subject with the value "Y"'),
        ({"SEX": "F", "USUBJID": "S0000"}, 'No subject who meets the conditions on SEX has USUBJID "S0000"'),
        ({"AVISIT": "Week 1"}, "one on rows belongs in `where`"),
        ({"ANL01FL": "Y"}, "one on rows belongs in `where`"),
        ({"ANL02FL": "Y"}, "one on rows belongs in `where`"),
        ({"SEX": []}, "key population.SEX"),
        ({"SEX": "M", "sex": "F"}, "listed twice"),
        ("SEX", "A flag is"),
    ],
)
def test_refusals(population, message):
    bds = BDS.assign(ANL01FL=np.resize(["Y", "Y", ""], len(BDS)), ANL02FL=np.resize(["Y", "", "Y"], len(BDS)))
    bds.loc[:2, "ANL02FL"] = "N"
    assert message in refusal(bds, population=population)


def test_a_subject_with_no_row_matters_only_if_adsl_keeps_it():
    bds, adsl = BDS[BDS["USUBJID"] != "S0006"], WIDE[["USUBJID", "EFFFL"]]
    assert "S0006" not in checked(bds, adsl, population={"SEX": "M", "EFFFL": "Y"}).trial.subjects
    assert 'subject "S0006": The subject has no row to take SEX from' in refusal(bds, adsl, population={"SEX": "M"})


def test_a_term_that_the_population_makes_constant_drops_out():
    keys = {"population": {"SEX": "M", "DOSE": [2.5, 10]}, **RUBIN}
    bds = BDS.assign(SEXN=1 * (BDS["SEX"] == "M"), ONE="x")
    listed = rtbmi.analyze(study(factors=["SEX", "SITE"], covariates=["SEXN"], **keys), bds=bds)
    pd.testing.assert_frame_equal(listed.table, rtbmi.analyze(study(factors=["SITE"], **keys), bds=bds).table)
    told = {each.place: each.severity for each in listed.findings if "drops out" in each.problem}
    assert told == {"column SEX": "note", "column SEXN": "warning"}
    assert '"ONE" is the same for every subject' in refusal(bds, factors=["ONE"], **keys)
