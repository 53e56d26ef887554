"""A testing procedure applied to a study's results: the rows of testing.csv."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtbmi.methods.inference.conclusions import null_value
from rtbmi.methods.multiplicity.hypotheses import Row, analysis_of, good_side, tested_row
from rtbmi.methods.multiplicity.procedures import adjust
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Flags, Floats, Texts
from rtbmi.schemas.study import Analysis, Hypothesis, Method, Study, Testing

ResultRow = Mapping[Any, Any]  # by the columns of results.csv


class Evidence(NamedTuple):
    p_value: float  # two-sided; NaN if there is none
    wrong_direction: bool


@dataclass(frozen=True)
class Decisions:
    """Every array is (H,)."""

    adjusted_p: Floats
    rejected: Flags
    level: Floats  # the α at which it was last tested
    in_words: Texts


def harm_beyond_null(hypothesis: Hypothesis, method: Method, row: Row, value: float) -> float:
    """How far a value of the row's quantity is on the bad side of the null. 0 if no side is bad."""
    null = null_value(method) if hypothesis.test == "non-inferiority" else 0.0
    on_model_scale = np.log(value) if row.measure.log_scale else value
    return float(good_side(method, row) * (null - on_model_scale))


def evidence(hypothesis: Hypothesis, method: Method, row: Row, result: ResultRow) -> Evidence:
    p_value = result["p_value"]
    if hypothesis.test == "non-inferiority":
        p_value = np.minimum(2 * result["p_noninferiority"], 1.0)  # one-sided, so doubled to match the others
    return Evidence(float(p_value), harm_beyond_null(hypothesis, method, row, result["estimate"]) > 0)


def decide(testing: Testing, found: Sequence[Evidence]) -> Decisions:
    """A result in the wrong direction, or with no p-value, enters the procedure with a p-value of 1."""
    p_values = np.array([each.p_value for each in found])
    is_wrong, is_missing = np.array([each.wrong_direction for each in found]), np.isnan(p_values)
    adjusted = adjust(testing, np.where(is_wrong | is_missing, 1.0, p_values))
    rejected = adjusted.p_value <= testing.alpha

    first_that_holds = {
        "rejected": rejected,
        "not reached": adjusted.level == 0,
        "not estimable": is_missing,
        "wrong direction": is_wrong,
    }
    in_words = np.select(list(first_that_holds.values()), list(first_that_holds), "not rejected")
    return Decisions(np.where(is_missing, np.nan, adjusted.p_value), rejected, adjusted.level, in_words)


def primary_rows(result: Result) -> dict[Row, ResultRow]:
    """The rows of the primary inference, each with what unequal dropout adds to it as `dropout_shift`."""
    shifts = 0.0 if result.dropout_shifts is None else result.dropout_shifts
    primary = result.table[result.table["primary"]].assign(dropout_shift=shifts)
    names = primary[list(Row._fields)].astype(object).fillna("").itertuples(index=False)
    return {Row(*name): row for name, row in zip(names, primary.to_dict("records"), strict=True)}


def tested_results(
    testing: Testing, study: Study, results: Mapping[str, Result]
) -> list[tuple[Analysis, Row, ResultRow]]:
    """For each hypothesis: its analysis, which row it names, and that row of the results."""
    analyses, tested = {analysis.id: analysis for analysis in study.analysis}, []
    for hypothesis in testing.hypotheses:
        analysis = analyses[analysis_of(hypothesis, analyses)]
        rows = primary_rows(results[analysis.id])
        row = tested_row(hypothesis, analysis, analysis.visits[-1], list(rows))
        tested.append((analysis, row, rows[row]))
    return tested


def decision_table(testing: Testing, study: Study, results: Mapping[str, Result]) -> pd.DataFrame:
    tested = tested_results(testing, study, results)
    found = [evidence(hypothesis, *each) for hypothesis, each in zip(testing.hypotheses, tested, strict=True)]
    decisions, of_results = decide(testing, found), pd.DataFrame([result for *_, result in tested])
    return pd.DataFrame(
        {
            "name": [hypothesis.name for hypothesis in testing.hypotheses],
            "analysis": [analysis.id for analysis, *_ in tested],
            "p_value": [each.p_value for each in found],
            "adjusted_p": decisions.adjusted_p,
            "rejected": decisions.rejected,
            **{key: of_results[key] for key in ("visit", "quantity", "arm", "reference", "responder", "inference")},
            "test": [hypothesis.test for hypothesis in testing.hypotheses],
            **{key: of_results[key] for key in ("estimate", "lower", "upper")},
            "alpha": decisions.level,
            "decision": decisions.in_words,
        }
    )
