"""A study's `[testing]`, from its file to its table and findings."""

from functools import cache

import numpy as np
import pytest

import rtbmi
from rtbmi.methods.graph import run_analysis
from rtbmi.methods.multiplicity.findings import check_testing, warnings_about_testing
from rtbmi.methods.study_tables import result_tables
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from trials import RUBIN, RULE, THREE, bds_trial, study

RULES = [
    {"name": "Improved", **RULE, "adjusted": True},
    {"name": "Worse", "of": "change", "op": ">", "threshold": 0},
    {"name": "Cured", "of": "value", "op": "<", "threshold": -99},
]
POOLED = {"contrasts": {"Both": {"Low": 0.5, "High": 0.5, "Placebo": -1}}, "average": {"Late": ["Week 2", "Week 3"]}}
STUDY = study(**RUBIN, strategy="mar", better="lower", margin=1, responder=RULES, **POOLED)
STUDY["analysis"] += [
    {"id": "up", "based_on": "a", "better": "higher", "margin": 6},
    {**study(**RUBIN, responder=RULE)["analysis"][0], "id": "plain"},
    {"id": "logs", "based_on": "plain", "transform": "log", "better": "lower"},
]


@cache
def analysed():
    file = load_study(STUDY)
    plans = validate_study(file, read_data(file, bds_trial(arms=THREE), None).tables).plans
    return plans, {name: run_analysis(plan) for name, plan in plans.items()}


def with_testing(*hypotheses, procedure="sequence"):
    named = [{"name": f"H{h + 1}", "analysis": "a", "arm": "High", **keys} for h, keys in enumerate(hypotheses)]
    return load_study({**STUDY, "testing": {"procedure": procedure, "hypotheses": named}}).study


def decided(*hypotheses, **keys):
    (plans, results), planned = analysed(), with_testing(*hypotheses, **keys)
    assert not check_testing(planned.testing, plans)
    return result_tables(planned, results)["testing.csv"]


def result(analysis="a", visit="Week 3", quantity="difference", arm="High", responder=""):
    table = analysed()[1][analysis].table.astype({"responder": object}).fillna({"responder": ""})
    (row,) = table.query("visit == @visit and quantity == @quantity and arm == @arm and responder == @responder").index
    return table.loc[row]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "row"),
    [
        ({}, {}),
        ({"analysis": "A", "arm": " low", "visit": "week  2"}, {"arm": "Low", "visit": "Week 2"}),
        ({"arm": "both", "visit": "late"}, {"arm": "Both", "visit": "Late", "quantity": "contrast"}),
        ({"arm": None, "quantity": "contrast"}, {"arm": "Both", "quantity": "contrast"}),
        ({"responder": "improved"}, {"responder": "Improved", "quantity": "risk-difference"}),
        ({"responder": "Worse", "arm": "Both"}, {"responder": "Worse", "arm": "Both", "quantity": "risk-contrast"}),
        ({"responder": "Improved", "quantity": "adjusted-risk-difference"},) * 2,
        ({"responder": "Worse", "quantity": "odds-ratio"},) * 2,
        ({"analysis": "logs", "quantity": "odds-ratio"},) * 2,
        ({"analysis": "logs", "quantity": "ratio"},) * 2,
    ],
)
def test_a_hypothesis_is_one_row_and_benefit_rejects_it(keys, row):
    found, columns = decided(keys).iloc[0], ["visit", "quantity", "arm", "p_value", "estimate", "lower", "upper"]
    assert list(found[columns]) == list(result(**row)[columns])
    assert found["adjusted_p"] == found["p_value"]
    assert found["decision"] == ("rejected" if found["p_value"] <= 0.05 else "not rejected")


@pytest.mark.parametrize("keys", [{}, {"responder": "Improved"}, {"responder": "Worse", "quantity": "odds-ratio"}])
def test_harm_is_never_rejected_and_passes_on_nothing(keys):
    table = decided({"analysis": "up", **keys}, {})
    assert (table["p_value"] < 0.01).all()
    assert list(table["decision"]) == ["wrong direction", "not reached"]
    assert list(table["adjusted_p"]) == [1, 1]
    assert list(table["alpha"]) == [0.05, 0]
    assert not table["rejected"].any()


def test_non_inferiority_is_doubled_and_its_null_is_the_margin():
    low = {"analysis": "up", "arm": "Low"}
    table = decided({**low, "test": "non-inferiority"}, low)
    assert table["p_value"][0] == 2 * result(**low)["p_noninferiority"]
    assert list(table["decision"]) == ["rejected", "wrong direction"]


def test_a_row_with_no_p_value():
    hypotheses = {"responder": "Cured"}, {}
    table = decided(*hypotheses, procedure="holm")
    assert list(table["decision"]) == ["not estimable", "rejected"]
    np.testing.assert_array_equal(table["adjusted_p"], [np.nan, 2 * result()["p_value"]])
    (finding,) = warnings_about_testing(with_testing(*hypotheses), analysed()[1])
    assert 'hypothesis "H1": Its risk-difference has no p-value' in str(finding)


def test_no_direction_is_a_warning():
    (finding,) = warnings_about_testing(with_testing({}, {"analysis": "plain"}))
    assert (finding.severity, finding.place) == ("warning", 'analysis "plain", key better')
    assert '"H2"' in finding.problem


LOW = {"arm": "Low"}


@pytest.mark.parametrize(
    ("procedure", "hypotheses", "said"),
    [
        ("sequence", [{"analysis": "plane"}], 'no analysis "plane". Did you mean "plain"?'),
        ("sequence", [{"arm": "Hihg"}], 'Did you mean "High"?'),
        ("sequence", [{"arm": "Placebo"}], 'no active arm or contrast "Placebo"'),
        ("sequence", [{"arm": None}], 'Name one of "'),
        ("sequence", [{"arm": "Both", "quantity": "difference"}], 'no "difference" for "Both"'),
        ("sequence", [{"visit": "Lat"}], 'Did you mean "Late"?'),
        ("sequence", [{"visit": "Week 2", "responder": "Worse"}], 'at the endpoint, and not at "Week 2"'),
        ("sequence", [{"quantity": "diference"}], 'Did you mean "difference"?'),
        ("sequence", [{"quantity": "ratio"}], 'no quantity "ratio"'),
        ("sequence", [{"quantity": "lsmean"}], "no comparison"),
        ("sequence", [{"quantity": "odds-ratio"}], "key responder: There is more than one"),
        ("sequence", [{"responder": "Wors"}], 'Did you mean "Worse"?'),
        ("sequence", [{"responder": "Worse", "quantity": "difference"}], "compares means"),
        ("sequence", [{"responder": "Worse", "quantity": "adjusted-risk-difference"}], "adjusted = true"),
        ("sequence", [{"analysis": "plain", "responder": "Worse"}], "has no name"),
        ("sequence", [{"analysis": "plain", "test": "non-inferiority"}], "has no margin"),
        ("sequence", [{"responder": "Worse", "test": "non-inferiority"}], "A margin is for the mean"),
        ("sequence", [{}, {"name": " h1", **LOW}], "An earlier hypothesis has this name"),
        ("sequence", [{}, {"visit": "Week 3"}], 'the same test as "H1"'),
        ("holm", [{"weight": 0}], "key weight"),
        ("hochberg", [{"to": {"H2": 1}}, LOW], "key to"),
        ("graph", [{}, LOW], "No hypothesis has a weight"),
        ("graph", [{"weight": 0.6}, {"weight": 0.5, **LOW}], "sum to 1.1"),
        ("graph", [{"weight": 1, "to": {"H2": 0.6, "H3": 0.6}}, LOW, {"arm": "Both"}], "sum to 1.2"),
        ("graph", [{"weight": 1, "to": {"H1": 1}}], "to itself"),
        ("graph", [{"weight": 1, "to": {"H22": 1}}, LOW], 'Did you mean "H2"?'),
        ("graph", [{"weight": 1, "to": {"H2": 0}}, {"to": {"H1": 1}, **LOW}], '"H2": It has no weight'),
    ],
)
def test_refusals(procedure, hypotheses, said):
    (finding,) = check_testing(with_testing(*hypotheses, procedure=procedure).testing, analysed()[0])
    assert said in str(finding)


def test_the_api_tests_under_the_primary_inference():
    keys = study(imputations=10, resamples=40, better="lower")
    keys["testing"] = {"procedure": "holm", "hypotheses": [{"name": "Only", "analysis": "a"}]}
    results = rtbmi.analyze(keys, bds=bds_trial())
    row = results.table.query("inference == 'bootstrap' and quantity == 'difference' and visit == 'Week 3'")
    assert list(results.testing.columns[:5]) == ["name", "analysis", "p_value", "adjusted_p", "rejected"]
    assert list(results.testing["p_value"]) == list(row["p_value"])
