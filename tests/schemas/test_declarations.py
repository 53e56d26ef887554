"""The schemas of the BDS and ADSL are what runs: to change a declaration changes what `rtbmi.analyze` refuses."""

import numpy as np
import pandas as pd
import pandera.pandas as pa
import pytest
from pandera.config import config_context

import rtbmi
from rtbmi.schemas.adsl import ADSL
from rtbmi.schemas.bds import BDS
from trials import DATED, RUBIN, study, wide_trial, with_events

pytestmark = pytest.mark.slow

EVERY_ROLE = {
    "population": "FASFL",
    "covariates": ["AGE"],
    "factors": ["SITE"],
    "strata": ["STRAT1"],
    "subgroups": ["SEX"],
    "events": DATED,
}
# By schema and role, the column that has the role in these data.
ROLES = {
    **{("BDS", role): role for role in BDS.columns},
    ("ADSL", "USUBJID"): "USUBJID",
    ("ADSL", "ITTFL"): "FASFL",
    ("ADSL", "condition"): "FASFL",
    ("ADSL", "TRT01P"): "TRT01P",
    ("ADSL", "DCSREAS"): "REASON",
    ("ADSL", "TRTEDT"): "TRTEDT",
    ("ADSL", "covariate"): "AGE",
    ("ADSL", "factor"): "SITE",
    ("ADSL", "stratum"): "STRAT1",
    ("ADSL", "subgroup"): "SEX",
}
SCHEMAS = {"BDS": BDS, "ADSL": ADSL}


@pytest.fixture
def data():
    """Every role has a column, and the data break no rule."""
    wide, bds, _ = with_events(wide_trial())
    half = np.arange(len(wide)) // 2 % 2
    adsl = wide[["USUBJID", "TRT01P", "AGE", "SITE", "REASON", "TRTEDT"]]
    bds = bds[["USUBJID", "PARAMCD", "AVISIT", "AVAL", "BASE", "ADT"]]
    return {
        "bds": bds.assign(CHG=bds["AVAL"] - bds["BASE"], DTYPE="AVERAGE"),
        "adsl": adsl.assign(FASFL="Y", STRAT1=np.array(["A", "B"])[half], SEX=np.array(["F", "M"])[half]),
    }


def refusals(data, **keys):
    """Return the errors, which are none if the data are analysed."""
    try:
        rtbmi.analyze(study(**RUBIN, **keys), **data)
    except rtbmi.InputError as error:
        return [str(finding) for finding in error.findings if finding.severity == "error"]
    return []


def test_the_data_of_these_tests_are_sound(data):
    assert refusals(data, **EVERY_ROLE) == []


@pytest.mark.parametrize(("name", "role"), [(name, role) for name in SCHEMAS for role in SCHEMAS[name].columns])
def test_a_check_that_is_added_to_any_column_runs(data, monkeypatch, name, role):
    declared = SCHEMAS[name].columns[role]
    monkeypatch.setattr(declared, "checks", [*declared.checks, pa.Check(lambda cells: cells.isna(), name="is empty")])
    population = {"FASFL": "Y"} if role == "condition" else "FASFL"
    first = refusals(data, **EVERY_ROLE | {"population": population})[0]
    assert first.startswith(name.lower())
    assert f'{ROLES[name, role]} breaks the rule "is empty"' in first


def test_a_range_refuses_just_the_values_outside_it_whatever_the_column_is_called(data, monkeypatch):
    bds = data["bds"] = data["bds"].drop(columns="CHG").rename(columns={"AVAL": "HBA1C"})
    file = {**study(**RUBIN), "columns": {"value": "HBA1C"}}
    rtbmi.analyze(file, **data)
    monkeypatch.setattr(BDS.columns["AVAL"], "checks", [pa.Check.in_range(0, 25)])
    with pytest.raises(rtbmi.InputError) as caught:
        rtbmi.analyze(file, **data)
    outside = bds[bds["HBA1C"] > 25]
    assert len(outside) > 1
    assert [(finding.place, finding.problem) for finding in caught.value.findings] == [
        (f'row {row + 1}, subject "{subject}"', 'HBA1C breaks the rule "in_range".')
        for row, subject in outside["USUBJID"].items()
    ]


@pytest.mark.parametrize(
    ("name", "role"),
    [(name, role) for name in SCHEMAS for role, column in SCHEMAS[name].columns.items() if column.nullable],
)
def test_an_empty_cell_is_refused_once_its_column_is_not_nullable(data, monkeypatch, name, role):
    table, column = data[name.lower()], ROLES[name, role]
    table.loc[0, column] = None
    assert refusals(data, **EVERY_ROLE) == []
    monkeypatch.setattr(SCHEMAS[name].columns[role], "nullable", False)
    assert f'subject "S0000": {column} is empty.' in refusals(data, **EVERY_ROLE)[0]


@pytest.mark.parametrize(
    ("name", "role"), [("BDS", "USUBJID"), ("BDS", "PARAMCD"), ("BDS", "ADT"), ("ADSL", "stratum")]
)
def test_an_empty_cell_is_no_longer_refused_as_such_once_its_column_is_nullable(data, monkeypatch, name, role):
    table, column = data[name.lower()], ROLES[name, role]
    table.loc[0, column] = None
    assert f"{column} is empty" in refusals(data, **EVERY_ROLE)[0]
    monkeypatch.setattr(SCHEMAS[name].columns[role], "nullable", True)
    assert not any(f"{column} is empty" in refusal for refusal in refusals(data, **EVERY_ROLE))


def test_only_its_declaration_makes_a_subject_unique_in_adsl(data, monkeypatch):
    data["adsl"] = pd.concat([data["adsl"], data["adsl"][:1]], ignore_index=True)
    assert "The subject has 2 rows" in refusals(data)[0]
    monkeypatch.setattr(ADSL.columns["USUBJID"], "unique", False)
    assert refusals(data) == []


def test_only_its_declaration_makes_a_visit_unique_in_the_bds(data, monkeypatch):
    data["bds"] = pd.concat([data["bds"], data["bds"][:1]], ignore_index=True)
    assert '2 rows for visit "Week 1"' in refusals(data)[0]
    monkeypatch.setattr(BDS, "unique", None)
    assert refusals(data) == []


@pytest.mark.parametrize(
    ("rule", "column", "problem"),
    [("CHG agrees", "CHG", "less the baseline is"), ("same within subject", "BASE", "more than one baseline")],
)
def test_only_its_declaration_makes_columns_agree(data, monkeypatch, rule, column, problem):
    data["bds"].loc[1, column] = 1.0
    assert problem in refusals(data)[0]
    monkeypatch.setattr(BDS, "checks", [check for check in BDS.checks if check.name != rule])
    assert refusals(data) == []


def test_a_column_that_is_declared_required_must_be_there(data, monkeypatch):
    del data["bds"]["ADT"]
    assert refusals(data) == []
    monkeypatch.setattr(BDS.columns["ADT"], "required", True)
    assert 'There is no column "ADT". Set columns.date' in refusals(data)[0]


def test_a_step_that_gives_a_column_of_another_type_is_stopped(data, monkeypatch):
    monkeypatch.setattr(BDS.columns["AVAL"], "dtype", bool)
    with pytest.raises(RuntimeError, match="dtype"):
        refusals(data)


def test_the_settings_of_pandera_cannot_turn_the_rules_off(data):
    data["bds"] = pd.concat([data["bds"], data["bds"][:1]], ignore_index=True)
    with config_context(validation_enabled=False, validation_depth="SCHEMA_ONLY"):
        assert '2 rows for visit "Week 1"' in refusals(data)[0]
