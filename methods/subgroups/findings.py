"""What a subgroup's analysis could not estimate, and what it had to do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtbmi.methods.estimators.means import levels_in_order
from rtbmi.methods.inference.fallback import failures
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.plan import Plan
from rtbmi.methods.subgroups.subgroup_plan import (
    FEWEST_FOR_BOOTSTRAP,
    FEWEST_OBSERVED,
    cell_counts,
    large_enough,
    uses_own_variance,
)
from rtbmi.methods.trial import Term
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, quoted, warning

FEW_OBSERVED = 10  # endpoints in a cell; with fewer, an SE from the cell alone is itself off by a quarter or more
POOL_LEVELS = "Pool the small levels, as the analysis plan allows."


def in_subgroup(subgroup: Term, finding: Finding) -> Finding:
    return replace(finding, place=f"subgroup {subgroup.name}, {finding.place}".removesuffix(", "))


def cannot_analyse(fault: Finding) -> Finding:
    problem = f"With this column in its models the analysis cannot be made, so its rows are empty. {fault.problem}"
    return warning(fault.place, problem, f"{POOL_LEVELS} {fault.remedy}")


def about_levels(plan: Plan, subgroup: Term, primary: str, rows: Sequence[Mapping[str, Any]]) -> Iterator[Finding]:
    """From the rows of the primary inference, the last of which is the interaction."""
    *estimates, interaction = rows
    has_own_variance = uses_own_variance(plan, primary)
    too_small = dict.fromkeys(row["level"] for row in estimates if np.isnan(row["estimate"]))
    if too_small:
        subjects = f"{limits.FEWEST_TO_RESAMPLE} subjects, " if has_own_variance else ""
        problem = (
            f"Not all can be estimated within {quoted(too_small, 8)}. An arm needs {subjects}{FEWEST_OBSERVED} "
            "observed endpoints there, and a factor level in common with the arm that it is compared with."
        )
        if primary == "bootstrap":
            problem += f" The bootstrap needs {FEWEST_FOR_BOOTSTRAP} observed endpoints in the level."
        yield warning("", problem, POOL_LEVELS)
    if np.isnan(interaction["p_value"]):
        problem = "The interaction cannot be tested. That takes two levels in which two arms can be estimated."
        yield warning("", problem, POOL_LEVELS if len(subgroup.levels) > 1 else "Every subject has the same level.")

    _, observed = cell_counts(plan, subgroup)
    is_small = (large_enough(plan, subgroup, primary) & (observed < FEW_OBSERVED)).any(axis=1)
    if has_own_variance and is_small.any():
        small = [subgroup.levels[level] for level in np.array(levels_in_order(subgroup))[is_small]]
        problem = (
            f"An arm has under {FEW_OBSERVED} observed endpoints within {quoted(small, 8)}. Its SE there rests on "
            "those alone, so the interval may be too narrow and the interaction's p-value too small."
        )
        yield warning("", problem, POOL_LEVELS)


def about_imputation(plan: Plan, inferences: Inferences, primary: str) -> Iterator[Finding]:
    if primary == "rubin" and plan.returns_to_mean:
        problem = (
            "Under a return to baseline, Rubin's rules do not keep their level. They are mostly too wide, and then "
            "their test misses real interactions."
        )
        yield Finding("", "key inference", problem, "Make the bootstrap or the jackknife primary.", "note")
    if inferences.abandoned:
        instead = " and ".join(inferences.pooled)
        yield warning("key inference", f"{failures(inferences.abandoned)}. Its rows are by {instead}.", POOL_LEVELS)
    if any(sample.ridge for sample in plan.samples.values()):
        yield Finding("", "", "An imputation model needed a weak ridge prior.", "", "note")
    if plan.shortfalls:
        arms = quoted(short.arm for short in plan.shortfalls)
        problem = f"With this column in their regression, the retrieved dropouts of {arms} are too few."
        yield warning("", f"{problem} The fallback strategy is used there.", POOL_LEVELS)
    if plan.method.model == "common" and plan.samples:
        problem = (
            "One imputation model for all arms has no interaction in it, so it draws the levels' effects together."
        )
        yield warning("key model", problem, 'Use model = "per-arm" where the arms are large enough.')
