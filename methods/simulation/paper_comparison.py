"""Our simulations of Qu and Dai's scenarios, beside the figures that they published."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.simulation.operating_characteristics import Figure, characteristics, completed_endpoint
from rtbmi.methods.simulation.outcomes import Outcomes
from rtbmi.methods.trial import Floats

SCENARIO_KEYS = ["table", "visits", "missingness", "rho", "alpha0", "alpha1"]
PAPER_KEYS = [*SCENARIO_KEYS, "method", "group"]
PAPER_FIGURES = ["y_mean", "y_sd", "true", "bias", "sd", "se", "cp", "se_boot", "cp_boot"]
PAPER_METHODS = ["TIM", "NIM"]  # the traditional and the new, as a scenario lists its analyses
PAPER_GROUPS = ["P", "E", "E-P"]  # each arm's mean change and their difference, as a plan lists its quantities
PAPER_TRIALS = 5000
RUBIN, BOOTSTRAP = 0, 1  # as the analyses list their inferences. Only Table 4 has the second


def compare_with_paper(
    printed: Mapping[str, Any], truths: Sequence[Floats], by_method: Sequence[Outcomes]
) -> Iterator[dict[str, Any]]:
    """A row for each cell of one scenario. `z` is our distance from the published figure, in standard errors."""
    scenario = {key: _as_text(printed.get(key, "")) for key in SCENARIO_KEYS}
    for method, truth, outcomes in zip(PAPER_METHODS, truths, by_method, strict=True):
        for q, group in enumerate(PAPER_GROUPS):
            for name, ours in _our_figures(outcomes, truth, q).items():
                by_group = _published(printed, method, name)
                if by_group is None:
                    continue
                published = by_group[q]
                yield {
                    **scenario,
                    "method": method,
                    "group": group,
                    "figure": name,
                    "ours": ours.value,
                    "mc_error": ours.mc_error,
                    "published": published,
                    "z": (ours.value - published) / _se_of_distance(name, ours, published, len(outcomes.estimate)),
                }


def _as_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _our_figures(outcomes: Outcomes, truth: Floats, q: int) -> dict[str, Figure]:
    rubin = characteristics(outcomes, truth[q], q, RUBIN)
    figures = {
        "true": Figure(float(truth[q]), 0.0),
        "bias": rubin.bias,
        "sd": rubin.sd,
        "se": rubin.se,
        "cp": rubin.normal_coverage,
    }
    if PAPER_GROUPS[q] != "E-P":
        figures |= completed_endpoint(outcomes, arm=q)
    if outcomes.se.shape[1] > BOOTSTRAP:
        bootstrap = characteristics(outcomes, truth[q], q, BOOTSTRAP)
        figures["se_boot"] = bootstrap.se
        figures["cp_boot"] = bootstrap.coverage
        figures["cp_boot_normal"] = bootstrap.normal_coverage
    return figures


def _published(printed: Mapping[str, Any], method: str, name: str) -> Sequence[float] | None:
    """For each group. The share missing is the scenario's, where it is printed at all, and is compared once."""
    if name == "missing":
        return printed.get(name) if method == "NIM" else None
    by_group: Sequence[float] = printed[method][name.removesuffix("_normal")]
    return by_group


def _se_of_distance(name: str, ours: Figure, published: float, trials: int) -> float:
    """The published figure has a Monte Carlo error too, and is rounded to 0.001."""
    if name == "true":
        variance = 0.21 / 100 / PAPER_TRIALS  # their π is a mean of shares near 0.7, each of 100 subjects
    else:
        # A coverage's error is taken from theirs, since ours can be exactly 100%.
        in_one_trial = published * (1 - published) if name.startswith("cp") else ours.mc_error**2 * trials
        variance = in_one_trial * (1 / trials + 1 / PAPER_TRIALS)
    rounding = 0.001**2 / 12
    return float(np.sqrt(variance + rounding))


def paper_table(comparison: pd.DataFrame) -> pd.DataFrame:
    """Our figures, laid out as the paper's Tables 2 to 4."""
    order = pd.MultiIndex.from_frame(comparison[PAPER_KEYS].drop_duplicates())
    wide = comparison.pivot(index=PAPER_KEYS, columns="figure", values="ours")
    return wide.reindex(index=order, columns=PAPER_FIGURES).reset_index()
