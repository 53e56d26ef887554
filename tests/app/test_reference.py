"""The public trials give the figures that mice, rbmi, mmrm and statsmodels give."""

import pandas as pd
import pytest

import rtbmi
from shared import SHARED, needs_shared

pytestmark = pytest.mark.slow


@needs_shared
@pytest.mark.parametrize(
    "name",
    ["antidepressant", "adas-cog", "antidepressant-variance", "antidepressant-reference-based", "adas-cog-by-reason"],
)
def test_reference_values(name):
    reference = pd.read_csv(SHARED / "reference" / "results.csv", dtype={"visit": str}).query("study == @name")
    table = rtbmi.analyze(SHARED / "studies" / f"{name}.toml").table
    both = reference.merge(table, on=["analysis", "visit", "quantity", "arm", "inference"], suffixes=("_wanted", ""))
    assert len(both) == len(reference) > 0
    for column in ("estimate", "se"):
        assert both[(both[column] - both[f"{column}_wanted"]).abs() > both[f"{column}_tolerance"]].empty


def beside_reference(table, file, study, keys):
    """Return the study's rows of a reference file, with our figures beside the wanted ones."""
    reference = pd.read_csv(SHARED / file, dtype={"visit": str}).query("study == @study")
    reference[keys], table[keys] = (rows.reindex(columns=keys).astype(object).fillna("") for rows in (reference, table))
    both = reference.merge(table, on=keys, suffixes=("_wanted", ""))
    assert len(both) == len(reference) > 0
    return both.set_index(keys)


def assert_close(both, column, tolerance):
    """Wherever a figure is wanted in `column`, ours must be within the row's `tolerance`, which names a column."""
    given = both[both[f"{column}_wanted"].notna()]
    is_close = (given[column] - given[f"{column}_wanted"]).abs() <= given[tolerance]
    assert is_close.all(), given.loc[~is_close, [column, f"{column}_wanted"]]


@needs_shared
@pytest.mark.parametrize("name", ["antidepressant-mmrm", "pilot-plan"])
def test_reference_values_of_whole_plans(name):
    """From R's mmrm, emmeans, sandwich and RobinCar2."""
    results = rtbmi.analyze(SHARED / "studies" / f"{name}.toml")
    table = pd.DataFrame([*results.table.to_dict("records"), *results.subgroups.to_dict("records")])
    keys = ["analysis", "visit", "subgroup", "level", "quantity", "arm", "inference"]
    both = beside_reference(table, "reference/plan.csv", name, keys)

    both["df_tolerance"], both["p_value_tolerance"] = 0.01 * both["df_wanted"], 0.002
    for column in ("estimate", "se", "df", "p_value"):
        assert_close(both, column, f"{column}_tolerance")


@needs_shared
@pytest.mark.parametrize(
    ("name", "rows", "shifts", "of_responders"), [("pilot", 43, 0, 0), ("antidepressant", 9, 2, 6)]
)
def test_a_whole_efficacy_section(name, rows, shifts, of_responders):
    """From the pilot study's published tables, and from R's coin, metafor, logistf and mmrm."""
    table = rtbmi.analyze(SHARED / "section" / f"{name}.toml").table.query("primary")
    both = beside_reference(table, "section/expected.csv", name, ["analysis", "visit", "quantity", "arm", "responder"])
    is_shift = both.index.get_level_values("quantity") == "hodges-lehmann"
    assert (len(both), is_shift.sum(), len(both.query("responder != ''"))) == (rows, shifts, of_responders)

    both.loc[is_shift, "tolerance"] = 1e-6  # Nothing is iterated for ranks, so all of R's printed digits must agree.
    for column in ("estimate", "se", "lower", "upper", "p_value"):
        assert_close(both, column, "tolerance")
