"""The public trials give the figures that mice, rbmi and statsmodels give."""

import pandas as pd
import pytest

import rtbmi
from shared import SHARED, needs_shared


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
