"""rtbmi gives R's answers for two simulated trials. The R programs here wrote both, so the tests need no R.

Each study file in studies/ has its answers in the file of the same name in answers/.
"""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtbmi

HERE = Path(__file__).parent
KEYS = ["analysis", "visit", "subgroup", "level", "responder", "quantity", "arm", "inference"]

# An estimate, SE or limit may differ from R's by this share of R's SE, and a df or p-value by this share of itself.
CLOSED_FORM = 1e-7  # only the rounding of the answers to ten digits
ITERATED = 1e-5  # both programs iterate, and R was told to go on until nothing changed
RBMI = 1e-3  # rbmi leaves its optimiser at the default, which stops at about the fourth digit

TOLERANCES = {
    "ancova": CLOSED_FORM,
    "last-value": CLOSED_FORM,
    "missing-terms": CLOSED_FORM,
    "responders": ITERATED,
    "mmrm-two-arms": ITERATED,
    "mmrm-three-arms": ITERATED,
    "rbmi-two-arms": RBMI,
    "rbmi-three-arms": RBMI,
}
PROCEDURES = ["sequence", "holm", "hochberg", "graph"]


def study_file(name):
    return HERE / "studies" / f"{name}.toml"


def analyses_in(name):
    return {analysis["id"]: analysis for analysis in tomllib.loads(study_file(name).read_text("utf-8"))["analysis"]}


def answers(name):
    return pd.read_csv(HERE / "answers" / f"{name}.csv")


def by_keys(rows):
    keys = rows.reindex(columns=KEYS).astype(object).fillna("")
    return rows.set_index(pd.MultiIndex.from_frame(keys))


def r_and_ours(name):
    """Returns R's rows and the same rows of ours. Every analysis in the study file must have answers."""
    results = rtbmi.analyze(study_file(name))
    ours = by_keys(pd.DataFrame([*results.table.to_dict("records"), *results.subgroups.to_dict("records")]))
    r = by_keys(answers(name))
    assert set(r["analysis"]) == set(analyses_in(name))
    return r, ours.loc[r.index]


def assert_within(allowed, r, ours):
    """Fails with the rows that are too far from R's figure, or that are empty where R has one."""
    is_wrong = r.notna() & ~((ours - r).abs() <= allowed)
    assert not is_wrong.any(), f"{r.name}:\n{pd.DataFrame({'R': r, 'ours': ours, 'allowed': allowed})[is_wrong]}"


@pytest.mark.slow
@pytest.mark.parametrize("name", TOLERANCES)
def test_analyses_that_draw_nothing_give_the_figures_of_r(name):
    r, ours = r_and_ours(name)
    for column in r.columns.intersection(["estimate", "se", "lower", "upper"]):
        assert_within(TOLERANCES[name] * r["se"], r[column], ours[column])
    for column in r.columns.intersection(["df", "p_value"]):
        assert_within(TOLERANCES[name] * r[column], r[column], ours[column])


@pytest.mark.slow
def test_rubins_rules_agree_with_mice_within_monte_carlo_error():
    """The programs draw independently, so the variance of a difference is the sum of their Monte Carlo variances.

    The answers have mice's errors, and ours follow from them, since such a variance is inversely proportional to the
    number of imputations. By Bonferroni's bound, two right programs would fail with at most one seed in a thousand.
    """
    r, ours = r_and_ours("mice")
    columns = ["estimate", "se", "df"]
    critical = stats.norm.isf(0.001 / 2 / r[columns].size)
    our_imputations = analyses_in("mice")["mar"]["imputations"]
    for column in columns:
        error_of_difference = r[f"{column}_error"] * np.sqrt(1 + r["imputations"] / our_imputations)
        assert_within(critical * error_of_difference, r[column], ours[column])


@pytest.mark.slow
@pytest.mark.parametrize("procedure", PROCEDURES)
def test_a_testing_procedure_gives_the_decisions_of_r(procedure):
    r, ours = answers(f"testing-{procedure}"), rtbmi.analyze(study_file(f"testing-{procedure}")).testing
    for column in ("name", "rejected"):
        assert list(ours[column]) == list(r[column])
    for column in ("p_value", "adjusted_p"):
        assert_within(ITERATED * r[column], r[column], ours[column])


def test_the_answers_tell_the_testing_procedures_apart():
    assert len({tuple(answers(f"testing-{procedure}")["adjusted_p"]) for procedure in PROCEDURES}) == len(PROCEDURES)


def test_no_study_file_is_left_untested():
    tests = "".join(path.read_text("utf-8") for path in HERE.glob("test_*.py"))
    names = {path.stem for path in (HERE / "studies").iterdir()} - {f"testing-{name}" for name in PROCEDURES}
    assert [name for name in names if not re.search(rf'["/]{name}(\.toml)?"', tests)] == []
