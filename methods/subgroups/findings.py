"""What a subgroup's analysis could not estimate, and what it had to do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtbmi.methods.diagnostics.dropout import about_unequal_dropout, dropout_shifts, returned, share_explained
from rtbmi.methods.diagnostics.estimates import TOO_NARROW, p_value_of_groups
from rtbmi.methods.diagnostics.events import about_fallback
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.resampling import failures
from rtbmi.methods.means import levels_in_order
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.subgroups.subgroup_plan import (
    FEWEST_FOR_BOOTSTRAP,
    FEWEST_OBSERVED,
    cell_counts,
    large_enough,
    uses_own_variance,
)
from rtbmi.methods.trial import Term
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, caution, quoted, warning

FEW_OBSERVED = 10  # endpoints in a cell; with fewer, an SE from the cell alone is itself off by a quarter or more
CLOSELY_TIED = 0.4  # of the baseline's variance. Its two halves account for 0.64, and sex for about 0.15 of weight's
UNEQUAL_SHARES, UNEQUAL_CHANGES = 0.02, 0.01  # p-values
FALSE_INTERACTION = "interaction may be false"
POOL_LEVELS = "Pool the small levels, as the analysis plan allows."


def in_subgroup(subgroup: Term, finding: Finding) -> Finding:
    headline = f"{finding.caution}, in a subgroup" if finding.caution else ""
    return replace(finding, place=f"subgroup {subgroup.name}, {finding.place}".removesuffix(", "), caution=headline)


def cannot_analyse(fault: Finding) -> Finding:
    problem = f"With this column in its models the analysis cannot be made, so its rows are empty. {fault.problem}"
    return warning(fault.place, problem, f"{POOL_LEVELS} {fault.remedy}")


def about_levels(plan: Plan, subgroup: Term, primary: str, rows: Sequence[Mapping[str, Any]]) -> Iterator[Finding]:
    """Yield a warning for what the levels are too small for, from the rows of the primary inference."""
    estimates = [row for row in rows if row["level"] is not None]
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
    if any(np.isnan(row["p_value"]) for row in rows if row["level"] is None):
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
        yield caution(TOO_NARROW, "", problem, POOL_LEVELS)


def about_imputation(plan: Plan, inferences: Inferences, primary: str) -> Iterator[Finding]:
    if primary == "rubin" and plan.returns_to_mean:
        problem = (
            "Under a return to baseline, Rubin's rules do not keep their level. They are mostly too wide, and then "
            "their test misses real interactions."
        )
        yield Finding("", "key inference", problem, "Make the bootstrap or the jackknife primary.", "note")
    if inferences.abandoned:
        instead = " and ".join(inferences.pooled)
        problem = f"{failures(inferences.abandoned)}. Its rows are by {instead}."
        yield caution("fallback inference", "key inference", problem, POOL_LEVELS)
    if any(sample.ridge for sample in plan.samples.values()):
        yield Finding("", "", "An imputation model needed a weak ridge prior.", "", "note")
    if plan.shortfalls:
        fallback = about_fallback(plan)
        problem = f"This column is one more term in the donors' regression. {fallback.problem}"
        yield replace(fallback, problem=problem)
    if plan.method.model == "common" and plan.samples:
        problem = (
            "One imputation model for all arms has no interaction in it, so it draws the levels' effects together."
        )
        yield caution(
            "interaction understated", "key model", problem, 'Use model = "per-arm" where the arms are large enough.'
        )
    yield from about_unequal_dropout(plan, inferences, primary, dropout_shifts(plan, inferences, primary))


def about_return(plan: Plan, subgroup: Term) -> Iterator[Finding]:
    """Where the arms return different shares, the mean that each level returns to can make an interaction.

    The level's own baseline mean undoes regression to the mean, which is strong if the baseline defines the levels.
    The reference arm's mean keeps it, but also keeps whatever that arm's treatment does by level.
    """
    trial, level = plan.trial, subgroup.values.astype(np.intp)
    is_returned = returned(plan)[:, -1]
    if p_value_of_groups(is_returned.astype(float), trial.arm) > UNEQUAL_SHARES:
        return
    share = np.bincount(trial.arm, is_returned) / np.bincount(trial.arm)
    shares = f"the arms return different shares to baseline ({share.min():.0%} to {share.max():.0%})"
    tie = share_explained(trial.baseline, level)
    to_own_baseline = any(not STRATEGIES[name].returns_to_mean for name in plan.strategy[is_returned])

    if tie >= CLOSELY_TIED and (to_own_baseline or not plan.returns_like_reference):
        problem = (
            f"The levels account for {tie:.0%} of the baseline's variance, and {shares}. A return to each level's own "
            "baseline undoes regression to the mean in dropouts alone, which can make an interaction."
        )
        strategy = 'strategy = "rtb" and ' if to_own_baseline else ""
        remedy = (
            f'If "{plan.lender.name}" is untreated, set {strategy}subgroup_return = "reference". '
            'If not, judge this subgroup in an analysis with strategy = "mar".'
        )
        yield caution(FALSE_INTERACTION, "key subgroup_return", problem, remedy)
    elif tie < CLOSELY_TIED and plan.returns_like_reference:
        change = trial.outcome[:, -1] - trial.baseline
        known = ~np.isnan(change) & (trial.arm == plan.lender.number)
        if p_value_of_groups(change[known], level[known]) < UNEQUAL_CHANGES:
            problem = (
                f'The change in "{plan.lender.name}" differs by level, and {shares}. Returned subjects keep that '
                "difference, which is right only if the arm is untreated."
            )
            remedy = 'If it has an active treatment, set subgroup_return = "level".'
            yield caution(FALSE_INTERACTION, "key subgroup_return", problem, remedy)
