"""A testing procedure's power and familywise error are found from its analyses of the same simulated trials."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.multiplicity.hypotheses import (
    OF_A_ROW,
    Evidence,
    TestedRow,
    analysis_of,
    decide,
    good_side,
    null_of,
    rows_of,
    tested_row,
)
from rtbmi.methods.simulation.nulls import AT_THE_MARGIN, margins_tested
from rtbmi.methods.simulation.operating_characteristics import mean_of, weight_of_active_arms, with_errors
from rtbmi.methods.simulation.outcomes import Outcomes
from rtbmi.methods.simulation.scenario import Scenario, example_plan
from rtbmi.methods.simulation.true_values import AVERAGED, LARGE, depends_on_size
from rtbmi.methods.trial import Floats
from rtbmi.schemas.design import Candidate
from rtbmi.schemas.study import Hypothesis, Testing

AS_DESIGNED = "as designed"
ROUNDING = 1e-9  # of a contrast's weights
MC_ERRORS = 4  # a true value that is within so many of its null is taken to be the null
COLUMNS = [
    *("scenario", "outcome", "name", "analysis", "null_is_true", "trials"),
    *(column for name in ("rejected", "reached", "unadjusted") for column in (name, f"{name}_mc_error")),
    *(*OF_A_ROW, "test"),
]


@dataclass(frozen=True)
class Tested:
    """This tells where a hypothesis is found among an analysis's outcomes."""

    hypothesis: Hypothesis
    analysis: Candidate
    row: TestedRow
    q: int
    weight_of_active_arms: float
    good_side: int  # +1 above the null, −1 below, and 0 for either
    null: float


def power_table(
    scenario: Scenario, testing: Testing, truths: Sequence[Floats], outcomes: Mapping[str, Mapping[str, Outcomes]]
) -> pd.DataFrame:
    """Return power.csv. `outcomes` is by the name of a scenario, and then by analysis id.

    See docs/specification.md, "Operating characteristics".
    """
    analyses, tested = {analysis.id: analysis for analysis in scenario.analyses}, []
    for hypothesis in testing.hypotheses:
        analysis = analyses[analysis_of(hypothesis, analyses)]
        plan = example_plan(scenario, analysis)
        row = tested_row(hypothesis, analysis, scenario.visits[-1], rows_of(plan))
        q, side, null = rows_of(plan).index(row), good_side(analysis, row), null_of(hypothesis, analysis, row)
        tested.append(Tested(hypothesis, analysis, row, q, weight_of_active_arms(plan, plan.quantities[q]), side, null))

    truth_by_id = {analysis.id: truth for analysis, truth in zip(scenario.analyses, truths, strict=True)}
    rows = []
    for name, by_id in outcomes.items():
        if name == AS_DESIGNED:
            is_true = [_is_true_as_designed(scenario, each, truth_by_id, by_id) for each in tested]
        else:
            drift = np.sign(null_value(margins_tested(scenario, testing)[0])) if name == AT_THE_MARGIN else 0
            is_true = [_is_true_with_drift(each, drift) for each in tested]
        rows += [{"scenario": name, **row} for row in _rows(testing, tested, by_id, is_true)]
    return pd.DataFrame(rows, columns=COLUMNS)


def _is_true_as_designed(
    scenario: Scenario, tested: Tested, truths: Mapping[str, Floats], outcomes: Mapping[str, Outcomes]
) -> bool | None:
    """Tell whether the null holds, within the true value's own Monte Carlo error. Return None if there is no truth."""
    true = truths[tested.analysis.id][tested.q]
    if np.isnan(true):
        return None
    estimates = outcomes[tested.analysis.id].estimate[:, tested.q]
    estimates = estimates[np.isfinite(estimates)]
    trials_behind_truth = AVERAGED if depends_on_size(tested.analysis) else LARGE / max(a.size for a in scenario.arms)
    mc_error = estimates.std() / np.sqrt(trials_behind_truth) if len(estimates) else 0.0

    distance = true - tested.null
    benefit = tested.good_side * distance if tested.good_side else abs(distance)
    return bool(benefit <= MC_ERRORS * mc_error)


def _is_true_with_drift(tested: Tested, drift: float) -> bool:
    """Tell whether the null holds in like arms, if the active ones' values are a margin higher (+1) or lower (−1)."""
    difference = drift * tested.weight_of_active_arms  # in margins
    harm = {"lower": difference, "higher": -difference, None: -abs(difference)}[tested.analysis.better]
    return bool(harm >= (1 if tested.hypothesis.test == "non-inferiority" else 0) - ROUNDING)


def _rows(
    testing: Testing, tested: Sequence[Tested], outcomes: Mapping[str, Outcomes], is_true: Sequence[bool | None]
) -> Iterator[dict[str, Any]]:
    """Yield one scenario's rows. Shares are of all trials, so a hypothesis that cannot be tested is not rejected."""
    p_values, is_wrong = [], []
    for each in tested:
        found = outcomes[each.analysis.id]
        p_value = found.p_at_margin if each.hypothesis.test == "non-inferiority" else found.p_value
        p_values.append(p_value[:, each.q])
        is_wrong.append(each.good_side * (found.estimate[:, each.q] - each.null) < 0)
    trials = zip(np.transpose(p_values), np.transpose(is_wrong), strict=True)
    decisions = [decide(testing, list(map(Evidence, p, wrong))) for p, wrong in trials]
    rejected = np.array([each.rejected for each in decisions])  # (trials, H)
    reached = np.array([each.level > 0 for each in decisions])

    for h, each in enumerate(tested):
        unadjusted = (p_values[h] <= testing.alpha) & ~is_wrong[h]
        by_trial = {"rejected": rejected[:, h], "reached": reached[:, h], "unadjusted": unadjusted}
        yield {
            "outcome": "hypothesis",
            "name": each.hypothesis.name,
            "analysis": each.analysis.id,
            "null_is_true": is_true[h],
            "trials": np.isfinite(p_values[h]).sum(),
            **with_errors({name: mean_of(happened) for name, happened in by_trial.items()}),
            **dict(zip(OF_A_ROW, each.row, strict=True)),
            "test": each.hypothesis.test,
        }
    overall = {"all": rejected.all(axis=1), "any": rejected.any(axis=1)}
    if any(is_true):
        overall["familywise error"] = rejected[:, np.array(is_true, bool)].any(axis=1)
    for outcome, happened in overall.items():
        yield {"outcome": outcome, "trials": len(rejected), **with_errors({"rejected": mean_of(np.asarray(happened))})}
