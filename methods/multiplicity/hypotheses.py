"""These functions find the result that each hypothesis of a testing procedure is about, and decide on it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rtbmi.methods.contract import Estimator, Measure, TestedVariable, all_estimators, all_measures, estimators_of
from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.inference.results_table import direction_of_benefit
from rtbmi.methods.means import CONTRAST, DIFFERENCE
from rtbmi.methods.multiplicity.procedures import adjust
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Flags, Floats, Texts
from rtbmi.schemas.findings import InputError, did_you_mean, quoted, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Hypothesis, Method, Study, Testing

OF_A_ROW = ("visit", "quantity", "arm", "responder")  # the columns of results.csv that `TestedRow` holds


class TestedRow(NamedTuple):
    """These names tell one row of an analysis's results from the others under the same inference."""

    visit: str
    quantity: str
    arm: str
    variable: str  # the `responder` column, which is empty unless the estimator names its variables

    @property
    def measure(self) -> Measure:
        return all_measures()[self.quantity]


def rows_of(plan: Plan) -> list[TestedRow]:
    trial = plan.trial
    return [TestedRow(q.visit_name(trial), q.measure.name, q.arm_name(trial), q.variable) for q in plan.quantities]


def place_of(hypothesis: Hypothesis, key: str = "") -> str:
    place = f'testing, hypothesis "{hypothesis.name}"'
    return f"{place}, key {key}" if key else place


def refused(hypothesis: Hypothesis, key: str, problem: str, remedy: str) -> InputError:
    return InputError([refusal(place_of(hypothesis, key), problem, remedy)])


def one_of(hypothesis: Hypothesis, key: str, choices: Iterable[str], lacking: str) -> str:
    """Return the choice that a key names, as the results spell it. The key may be left out if there is only one."""
    wanted, names = getattr(hypothesis, key), list(dict.fromkeys(choices))
    if wanted is None:
        if len(names) == 1:
            return names[0]
        raise refused(hypothesis, key, "There is more than one that it could be.", f"Name one of {quoted(names)}.")
    for name in (wanted, *names):  # two ids may differ in spelling alone, so the exact one comes first
        if name in names and match_key(name) == match_key(wanted):
            return str(name)
    hint = did_you_mean(wanted, names)
    raise refused(hypothesis, key, f'{lacking} "{wanted}".', f"{hint}Use one of {quoted(names)}.")


def analysis_of(hypothesis: Hypothesis, ids: Iterable[str]) -> str:
    return one_of(hypothesis, "analysis", ids, "There is no analysis")


def tested_row(hypothesis: Hypothesis, method: Method, endpoint: str, rows: Sequence[TestedRow]) -> TestedRow:
    """Return the one of an analysis's rows that the hypothesis names. If there is none, `InputError` says why."""
    analysis = f'Analysis "{hypothesis.analysis}"'
    comparisons = [row for row in rows if row.measure.compares_arms]
    if not comparisons:
        problem = f"{analysis} has one arm, so it compares nothing."
        raise refused(hypothesis, "analysis", problem, "Name another analysis, or remove the hypothesis.")

    measure = None
    if hypothesis.quantity is not None:
        testable = list(dict.fromkeys(row.quantity for row in comparisons))
        if match_key(hypothesis.quantity) in {row.quantity for row in rows} - set(testable):
            problem = f'"{hypothesis.quantity}" is no comparison of arms that can be tested.'
            raise refused(hypothesis, "quantity", problem, f"Use one of {quoted(testable)}.")
        measure = all_measures()[one_of(hypothesis, "quantity", testable, f"{analysis} has no quantity")]

    # Unless some estimator takes the hypothesis to be about a variable of its own, it is about the response.
    claims = (each.tested_variable(hypothesis, method, measure) for each in all_estimators() if each.tested_variable)
    variable = next(filter(None, claims), TestedVariable("", DIFFERENCE, CONTRAST))
    if measure:
        wanted, lacking = [measure], f'{analysis} has no "{measure.name}" for'
    else:
        wanted = [variable.against_reference, *([] if hypothesis.arm is None else [variable.of_contrast])]
        lacking = f"{analysis} compares no active arm or contrast"
    candidates = [row for row in comparisons if row.measure in wanted and row.variable == variable.name]
    arm = one_of(hypothesis, "arm", [row.arm for row in candidates], lacking)

    by_visit = {row.visit: row for row in candidates if row.arm == arm}
    if hypothesis.visit is None:
        row = by_visit[endpoint]
    else:
        estimator = _estimator_of(method, candidates[0])
        lacking = f"{analysis} has no visit or average"
        if not estimator.gives_means:
            lacking = f"{analysis} estimates {estimator.name} at the endpoint, and not at"
        row = by_visit[one_of(hypothesis, "visit", by_visit, lacking)]

    if hypothesis.test == "non-inferiority" and not row.measure.takes_margin:
        problem = f'A margin is for the mean response, so "{row.quantity}" has no test of non-inferiority.'
        raise refused(hypothesis, "test", problem, 'Test the difference of means, or use test = "superiority".')
    if hypothesis.test == "non-inferiority" and not method.margin:
        raise refused(hypothesis, "test", f"{analysis} has no margin.", "Set its margin and better.")
    return row


def _estimator_of(method: Method, row: TestedRow) -> Estimator:
    return next(estimator for estimator in estimators_of(method) if row.measure in estimator.measures)


def good_side(method: Method, row: TestedRow) -> int:
    """Return +1 if benefit lies above the row's null value, −1 if below, and 0 if nothing says which is better."""
    if own := _estimator_of(method, row).good_side:
        return own(method, row.variable)
    return {"lower": -1, "higher": 1, None: 0}[direction_of_benefit(row.measure, method)]


def without_direction_of_benefit(testing: Testing, methods: Mapping[str, Method]) -> dict[str, list[str]]:
    """Return the names of the hypotheses that harm could reject as well as benefit, by the id of their analysis."""
    names: dict[str, list[str]] = {}
    for hypothesis in testing.hypotheses:
        analysis = analysis_of(hypothesis, methods)
        method, measure = methods[analysis], all_measures().get(match_key(hypothesis.quantity or ""), DIFFERENCE)
        by_estimator = any(each.good_side and measure in each.measures for each in estimators_of(method))
        follows_better = method.better and (measure.in_response_units or by_estimator)
        if not (measure.better or follows_better):
            names.setdefault(analysis, []).append(hypothesis.name)
    return names


def null_of(hypothesis: Hypothesis, method: Method, row: TestedRow) -> float:
    """Return the value that a hypothesis is to rule out, on the scale of the fit."""
    return null_value(method) if hypothesis.test == "non-inferiority" else row.measure.null


ResultRow = Mapping[Any, Any]  # by the columns of results.csv


class Evidence(NamedTuple):
    p_value: float  # two-sided; NaN if there is none
    wrong_direction: bool


@dataclass(frozen=True)
class Decisions:
    """Each array has an entry for each hypothesis."""

    adjusted_p: Floats
    rejected: Flags
    level: Floats  # the α at which it was last tested
    in_words: Texts


def evidence(hypothesis: Hypothesis, method: Method, row: TestedRow, result: ResultRow) -> Evidence:
    p_value = result["p_value"]
    if hypothesis.test == "non-inferiority":
        p_value = np.minimum(2 * result["p_noninferiority"], 1.0)  # one-sided, so doubled to match the others
    estimate = np.log(result["estimate"]) if row.measure.log_scale else result["estimate"]
    harm = good_side(method, row) * (null_of(hypothesis, method, row) - estimate)
    return Evidence(float(p_value), bool(harm > 0))


def decide(testing: Testing, found: Sequence[Evidence]) -> Decisions:
    """Apply the procedure. A result in the wrong direction, or with no p-value, enters it with a p-value of 1.

    See docs/specification.md, "Testing procedures".
    """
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


def tested_results(
    testing: Testing, study: Study, results: Mapping[str, Result]
) -> list[tuple[Analysis, TestedRow, ResultRow]]:
    """Return for each hypothesis its analysis, the name of its row, and that row under the primary inference.

    The row gains `dropout_shift`, which is what unequal dropout adds to it.
    """
    analyses = {analysis.id: analysis for analysis in study.analysis}
    tested: list[tuple[Analysis, TestedRow, ResultRow]] = []
    for hypothesis in testing.hypotheses:
        analysis = analyses[analysis_of(hypothesis, analyses)]
        result = results[analysis.id]
        shifts = 0.0 if result.dropout_shifts is None else result.dropout_shifts
        primary = result.table[result.table["primary"]].assign(dropout_shift=shifts)
        names = primary[list(OF_A_ROW)].astype(object).fillna("").itertuples(index=False)
        rows = {TestedRow(*name): row for name, row in zip(names, primary.to_dict("records"), strict=True)}
        row = tested_row(hypothesis, analysis, analysis.visits[-1], list(rows))
        tested.append((analysis, row, rows[row]))
    return tested


def decision_table(testing: Testing, study: Study, results: Mapping[str, Result]) -> pd.DataFrame:
    """Return the rows of testing.csv."""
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
