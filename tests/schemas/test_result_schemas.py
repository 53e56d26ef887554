"""The declared tables of results admit what an analysis gives, and refuse what cannot be right."""

import numpy as np
import pandas as pd
import pytest
from pandera.errors import SchemaError, SchemaErrors

import rtbmi
from rtbmi.schemas import results
from rtbmi.schemas.results import RESULTS, checked
from trials import RUBIN, RULE, bds_trial, study

REFUSED = (SchemaError, SchemaErrors)


@pytest.fixture(scope="module")
def analysed():
    file = study(**RUBIN, better="lower", responder=RULE, subgroups=["SITE"], tipping={"Active": [0, 4, 1]})
    file["testing"] = {"procedure": "holm", "hypotheses": [{"name": "H1", "analysis": "a", "arm": "Active"}]}
    return rtbmi.analyze(file, bds=bds_trial())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schema", "name"),
    [
        (RESULTS, "table"),
        (results.SUBGROUPS, "subgroups"),
        (results.TIPPING, "tipping"),
        (results.TIPPING_POINTS, "tipping_points"),
        (results.TESTING, "testing"),
    ],
)
def test_each_table_is_as_declared(analysed, schema, name):
    table = getattr(analysed, name)
    assert len(table)
    assert checked(schema, table) is table
    required = "name" if name == "testing" else "analysis"  # A p-value from another program has no analysis.
    with pytest.raises(REFUSED, match=required):
        checked(schema, table.assign(**{required: None}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "rule"),
    [
        (lambda table: table.assign(estimate=np.nan), "is finite"),
        (lambda table: table.assign(upper=table["lower"]), "intervals hold their estimates"),
        (lambda table: table.assign(p_value=table["p_value"] + 1), "in_range"),
        (lambda table: table.assign(se=-table["se"]), "greater_than_or_equal_to"),
        (lambda table: table.assign(primary="yes"), "bool"),
        (lambda table: table.assign(responder=1.0), "responder"),
        (lambda table: pd.concat([table, table[:1]], ignore_index=True), "not unique"),
        (lambda table: table.drop(columns="fmi"), "fmi"),
        (lambda table: table.assign(extra=1), "extra"),
        (lambda table: table[table.columns[::-1]], "out-of-order"),
    ],
)
def test_a_spoiled_table_is_refused(analysed, spoil, rule):
    with pytest.raises(REFUSED, match=rule):
        checked(RESULTS, spoil(analysed.table))


def test_a_quantity_may_have_any_name(analysed):
    table = analysed.table.assign(quantity="median " + analysed.table["quantity"], inference="permutation")
    assert checked(RESULTS, table) is table


def test_an_analysis_is_held_to_the_declaration(monkeypatch):
    monkeypatch.setattr(RESULTS.columns["reference"], "nullable", False)
    with pytest.raises(REFUSED, match="reference"):
        rtbmi.analyze(study(**RUBIN), bds=bds_trial())
