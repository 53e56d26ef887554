"""Operating characteristics from simulated trials, each with its Monte Carlo error."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rtbmi.methods.inference.conclusions import SUCCESSES, conclusions, null_value
from rtbmi.methods.inference.results_table import OF_ONE_ARM
from rtbmi.methods.pool import primary_inference
from rtbmi.methods.simulation.trials import Outcomes, Scenario, draw_trial, endpoint_plan
from rtbmi.methods.trial import Flags, Floats

Figure = tuple[float, float]  # a value and its Monte Carlo error

PAPER_KEYS = ["table", "visits", "missingness", "rho", "alpha0", "alpha1", "method", "group"]
PAPER_FIGURES = ["y_mean", "y_sd", "true", "bias", "sd", "se", "cp", "se_boot", "cp_boot"]
PAPER_GROUPS = ["P", "E", "E-P"]
PAPER_TRIALS = 5000


def _mean(values: Floats | Flags) -> Figure:
    if len(values) < 2:
        return np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def characteristics(
    outcomes: Outcomes, true: float, q: int, inference: int, better: str | None = None, null: float = 0.0
) -> dict[str, Figure]:
    """Over the trials in which the analysis gave an interval."""
    there = np.isfinite(outcomes.half_width[:, inference, q])
    estimate, se, half = (
        outcomes.estimate[there, q],
        outcomes.se[there, inference, q],
        outcomes.half_width[there, inference, q],
    )
    bias = _mean(estimate - true)
    sd = bias[1] * np.sqrt(len(estimate))
    return {
        "trials": (len(estimate), 0),
        "bias": bias,
        "sd": (sd, sd / np.sqrt(2 * max(len(estimate) - 1, 1))),
        "se": _mean(se),
        "coverage": _mean(np.abs(estimate - true) <= half),
        "normal_coverage": _mean(np.abs(estimate - true) <= ndtri(0.975) * se),
        "rejection": _mean(np.isin(conclusions(estimate - half, estimate + half, better, null), SUCCESSES)),
    }


def completed_data(outcomes: Outcomes, arm: int) -> dict[str, Figure]:
    columns = zip(("missing", "y_mean", "y_sd"), outcomes.endpoint[:, :, arm].T, strict=True)
    return {name: _mean(values[np.isfinite(values)]) for name, values in columns}


def design_table(
    scenario: Scenario, truths: Sequence[Floats], found: Sequence[Outcomes], null: Sequence[Outcomes]
) -> pd.DataFrame:
    """simulation.csv for a user's design. An odds ratio is on the log scale."""
    rows, example = [], draw_trial(scenario, np.random.default_rng(0), size=5000)  # large enough to have dropouts
    for analysis, truth, outcomes, no_effect in zip(scenario.analyses, truths, found, null, strict=True):
        plan = endpoint_plan(example, analysis)
        primary = primary_inference(plan, analysis.inference)
        for i, inference in enumerate(analysis.inference):
            for q, (_, quantity, arm) in enumerate(plan.quantities):
                aim = (analysis.better, null_value(analysis)) if quantity == "difference" else (None, 0.0)
                figures = characteristics(outcomes, truth[q], q, i, *aim)
                shown = {name: figures[name] for name in ("bias", "sd", "se", "coverage")}
                if quantity not in OF_ONE_ARM:
                    shown |= {
                        "power": figures["rejection"],
                        "type_1_error": characteristics(no_effect, 0, q, i, *aim)["rejection"],
                    }
                elif quantity == "lsmean":
                    shown |= completed_data(outcomes, arm)
                row: dict[str, Any] = {"analysis": analysis.id, "quantity": quantity, "arm": scenario.arms[arm].name}
                row |= {"inference": inference, "trials": figures["trials"][0], "true": truth[q]}
                for name in ("bias", "sd", "se", "coverage", "power", "type_1_error", "missing", "y_mean", "y_sd"):
                    row[name], row[f"{name}_mc_error"] = shown.get(name, (np.nan, np.nan))
                rows.append({**row, "primary": inference == primary})
    return pd.DataFrame(rows)


def _paper_cells(outcomes: Outcomes, truth: Floats, q: int) -> dict[str, Figure]:
    rubin = characteristics(outcomes, truth[q], q, 0)
    cells = {"true": (float(truth[q]), 0.0), **{name: rubin[name] for name in ("bias", "sd", "se")}}
    cells |= {"cp": rubin["normal_coverage"], **(completed_data(outcomes, q) if q < 2 else {})}
    if outcomes.se.shape[1] > 1:
        bootstrap = characteristics(outcomes, truth[q], q, 1)
        cells |= {
            "se_boot": bootstrap["se"],
            "cp_boot": bootstrap["coverage"],
            "cp_boot_normal": bootstrap["normal_coverage"],
        }
    return cells


def compare_with_paper(
    printed: Mapping[str, Any], truths: Sequence[Floats], found: Sequence[Outcomes]
) -> Iterator[dict[str, Any]]:
    """A row for each cell of one scenario. `z` is our distance from the published figure, in standard errors."""
    keys = {
        key: f"{value:g}" if isinstance(value := printed.get(key, ""), float) else str(value) for key in PAPER_KEYS[:6]
    }
    for method, truth, outcomes in zip(("TIM", "NIM"), truths, found, strict=True):
        trials = len(outcomes.estimate)
        for q, group in enumerate(PAPER_GROUPS):
            for name, (ours, error) in _paper_cells(outcomes, truth, q).items():
                theirs = printed.get(name) if name == "missing" else printed[method][name.removesuffix("_normal")]
                if theirs is None or (name == "missing" and method == "TIM"):
                    continue
                # The published figure has a Monte Carlo error too, and is rounded to 0.001. So is its π, a mean of
                # 5,000 trials' shares. A coverage's error is taken from theirs, since ours can be exactly 100%.
                if name == "true":
                    variance = 0.21 / 100 / PAPER_TRIALS
                else:
                    each = theirs[q] * (1 - theirs[q]) if name.startswith("cp") else error**2 * trials
                    variance = each * (1 / trials + 1 / PAPER_TRIALS)
                z = (ours - theirs[q]) / np.sqrt(variance + 0.001**2 / 12)
                yield {
                    **keys,
                    "method": method,
                    "group": group,
                    "figure": name,
                    "ours": ours,
                    "mc_error": error,
                    "published": theirs[q],
                    "z": z,
                }


def paper_table(comparison: pd.DataFrame) -> pd.DataFrame:
    """Our figures, laid out as the paper's Tables 2 to 4."""
    order = pd.MultiIndex.from_frame(comparison[PAPER_KEYS].drop_duplicates())
    wide = comparison.pivot(index=PAPER_KEYS, columns="figure", values="ours")
    return wide.reindex(index=order, columns=PAPER_FIGURES).reset_index()
