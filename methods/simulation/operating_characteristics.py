"""Operating characteristics from simulated trials, each with its Monte Carlo error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rtbmi.methods.estimators.means import DIFFERENCE, LSMEAN
from rtbmi.methods.inference.conclusions import SUCCESSES, conclusions, null_value
from rtbmi.methods.inference.inferences import primary_inference
from rtbmi.methods.simulation.outcomes import Outcomes, endpoint_plan
from rtbmi.methods.simulation.scenario import Scenario, draw_trial
from rtbmi.methods.trial import Flags, Floats

FIGURES = ("bias", "sd", "se", "coverage", "power", "type_1_error", "missing", "y_mean", "y_sd")  # of simulation.csv


class Figure(NamedTuple):
    value: float
    mc_error: float


NO_FIGURE = Figure(np.nan, np.nan)


class Characteristics(NamedTuple):
    trials: int  # in which the analysis gave an interval; all the rest are over these
    bias: Figure
    sd: Figure  # of the estimates
    se: Figure  # their mean standard error
    coverage: Figure
    normal_coverage: Figure  # of the estimate ± 1.96 SE
    rejection: Figure


def characteristics(
    outcomes: Outcomes, true: float, q: int, inference: int, better: str | None = None, null: float = 0.0
) -> Characteristics:
    """Of one quantity under one inference."""
    has_interval = np.isfinite(outcomes.half_width[:, inference, q])
    estimate = outcomes.estimate[has_interval, q]
    se = outcomes.se[has_interval, inference, q]
    half_width = outcomes.half_width[has_interval, inference, q]

    trials = len(estimate)
    error = estimate - true
    bias = _mean(error)
    sd = bias.mc_error * np.sqrt(trials)
    concluded = conclusions(estimate - half_width, estimate + half_width, better, null)
    return Characteristics(
        trials=trials,
        bias=bias,
        sd=Figure(sd, sd / np.sqrt(2 * max(trials - 1, 1))),
        se=_mean(se),
        coverage=_mean(np.abs(error) <= half_width),
        normal_coverage=_mean(np.abs(error) <= ndtri(0.975) * se),
        rejection=_mean(np.isin(concluded, SUCCESSES)),
    )


def completed_endpoint(outcomes: Outcomes, arm: int) -> dict[str, Figure]:
    by_trial = {
        "missing": outcomes.missing[:, arm],
        "y_mean": outcomes.completed_mean[:, arm],
        "y_sd": outcomes.completed_sd[:, arm],
    }
    return {name: _mean(values[np.isfinite(values)]) for name, values in by_trial.items()}


def _mean(values: Floats | Flags) -> Figure:
    if len(values) < 2:
        return NO_FIGURE
    return Figure(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def design_table(
    scenario: Scenario, truths: Sequence[Floats], as_designed: Sequence[Outcomes], under_null: Sequence[Outcomes]
) -> pd.DataFrame:
    """simulation.csv for a user's design, from a sequence by analysis of each. An odds ratio is on the log scale."""
    example = draw_trial(scenario, np.random.default_rng(0), size=5000)  # large enough to have dropouts
    rows = []
    for analysis, truth, outcomes, no_effect in zip(scenario.analyses, truths, as_designed, under_null, strict=True):
        plan = endpoint_plan(example, analysis)
        primary = primary_inference(plan, analysis.inference)
        for i, inference in enumerate(analysis.inference):
            for q, (_, measure, arm, *_) in enumerate(plan.quantities):
                better = analysis.better if measure == DIFFERENCE else None
                null = null_value(analysis) if measure == DIFFERENCE else 0.0
                found = characteristics(outcomes, truth[q], q, i, better, null)

                figures = {"bias": found.bias, "sd": found.sd, "se": found.se, "coverage": found.coverage}
                if measure.compares_arms:
                    figures["power"] = found.rejection
                    figures["type_1_error"] = characteristics(no_effect, 0, q, i, better, null).rejection
                elif measure == LSMEAN:
                    figures |= completed_endpoint(outcomes, arm)

                row: dict[str, Any] = {
                    "analysis": analysis.id,
                    "quantity": measure.name,
                    "arm": scenario.arms[arm].name,
                    "inference": inference,
                    "trials": found.trials,
                    "true": truth[q],
                }
                for name in FIGURES:
                    row[name], row[f"{name}_mc_error"] = figures.get(name, NO_FIGURE)
                rows.append({**row, "primary": inference == primary})
    return pd.DataFrame(rows)
