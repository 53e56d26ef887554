"""These functions say whether an analysis will have enough subjects where it needs them, however the arms fall.

They use the allocation ratio, and no subject's arm, whether real or dummy. Start at `requirements`, and see
docs/specification.md, "Monitoring a blinded trial".
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from math import comb, prod
from typing import NamedTuple

import numpy as np

from rtbmi.methods.monitoring.follow_up import FollowUp, VisitStates, dropout_rate
from rtbmi.methods.strategies.donor_groups import periods_of_stopping, pools_of_arms
from rtbmi.methods.strategies.donors import retrieved_needed
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.subgroups import FEWEST_OBSERVED
from rtbmi.methods.trial import Flags, Texts, Trial
from rtbmi.schemas.spelling import match_key, natural_key
from rtbmi.schemas.study import Analysis, Hypothesis

RISK = 0.05  # This is the chance that some arm falls short, though the total is what is said to be needed.
BOOTSTRAP_DONORS = 10  # With fewer than this in a group, many resamples cannot fit their regression.
MOST_STRATA = 200  # With more combinations of levels than this, it is no news that some have no subject.

RETRIEVED, STRATUM, SUBGROUP = "retrieved dropouts", "stratum", "subgroup"
ENOUGH, ON_COURSE, TOO_FEW, EMPTY, TOO_EARLY = "enough", "on course", "too few", "empty", "too early to tell"


class Requirement(NamedTuple):
    """This counts, in all arms together, the subjects of one group who have an endpoint."""

    requirement: str
    group: str
    seen: int
    projected: float  # once the endpoint of everyone who is enrolled is due
    needed: float

    @property
    def verdict(self) -> str:
        if self.seen >= self.needed:
            return ENOUGH
        if np.isnan(self.projected):
            return TOO_EARLY
        if self.projected >= self.needed:
            return ON_COURSE
        return EMPTY if self.projected == 0 and self.requirement != RETRIEVED else TOO_FEW


def total_needed(each: int, shares: Sequence[float]) -> int:
    """Return the least total N that gives every arm `each` subjects, but for a chance of at most RISK.

    An arm with share s of the allocation gets Binomial(N, s) of them. The chance that any arm falls short is at most
    Σ over arms of P(Binomial(N, s) < each), by Bonferroni's inequality, which is all but exact at so small a risk.
    """

    def risk(total: int) -> float:
        return sum(comb(total, k) * s**k * (1 - s) ** (total - k) for s in shares for k in range(each))

    # Doubling and then halving finds it quickly, even for an arm with a tiny share.
    too_few, enough = each - 1, each
    while risk(enough) > RISK:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if risk(middle) <= RISK else (middle, enough)
    return enough


def requirements(
    analysis: Analysis, follow_up: FollowUp, states: VisitStates, trial: Trial | None, tests: Sequence[Hypothesis]
) -> Iterator[Requirement]:
    """Yield what the analysis needs. `trial` is its data, or None if it is too early for it to have any.

    `tests` are the hypotheses about it, which may name a level of a subgroup that no subject has.
    """
    allocation = analysis.dummy_arms
    shares = {match_key(arm): share / sum(allocation.values()) for arm, share in allocation.items()}
    if any(STRATEGIES[name].uses_retrieved for name in analysis.strategies):
        yield from _retrieved_dropouts(analysis, follow_up, states, trial, shares)

    # An awaited endpoint is seen as often as those that were due. Until any is, all who are in the study count.
    seen, awaited = states.seen[:, -1], ~states.due[:, -1] & ~follow_up.has_left
    is_open = states.due[:, -1] & ~follow_up.has_left
    attendance = seen[is_open].mean() if is_open.any() and np.isfinite(dropout_rate(follow_up, states)) else 1.0
    for kind, groups, each in (
        (STRATUM, _strata(follow_up.strata), 1),
        (SUBGROUP, _subgroups(follow_up.subgroups, tests), FEWEST_OBSERVED),
    ):
        needed = total_needed(each, list(shares.values()))
        for name, members in groups:
            so_far = int((members & seen).sum())
            yield Requirement(kind, name, so_far, so_far + attendance * (members & awaited).sum(), needed)


def _retrieved_dropouts(
    analysis: Analysis, follow_up: FollowUp, states: VisitStates, trial: Trial | None, shares: Mapping[str, float]
) -> Iterator[Requirement]:
    """Yield a count for each period of stopping. It is projected at the rate among those whose endpoint is due."""
    if not (trial and trial.events):
        yield Requirement(RETRIEVED, "", int((states.seen[:, -1] & (follow_up.reason != "")).sum()), np.nan, np.nan)
        return
    # All subjects stand in for the donors here, since the donors to come may have any level of a factor.
    each = max(retrieved_needed(trial, analysis, np.ones(len(trial.arm), bool)), analysis.donor_kind.fewest_retrieved)
    if "bootstrap" in analysis.inference:
        each = max(each, BOOTSTRAP_DONORS)
    pools = [sum(shares[match_key(trial.arms[arm])] for arm in pool) for pool in pools_of_arms(trial, analysis)]
    needed = total_needed(each, [min(share, 1.0) for share in pools])

    is_closed = states.endpoint_is_closed
    in_closed = np.isin(trial.subjects, np.array(follow_up.subjects)[is_closed])
    for when, stopped_then in periods_of_stopping(trial, analysis).items():
        donors = stopped_then & trial.events.retrieved
        rate = (donors & in_closed).sum() / is_closed.sum() if is_closed.any() else np.nan
        yield Requirement(RETRIEVED, when, int(donors.sum()), donors.sum() + rate * (~states.due[:, -1]).sum(), needed)


def _levels(values: Texts) -> list[str]:
    return sorted(set(values.tolist()) - {""}, key=natural_key)


def _subgroups(columns: Mapping[str, Texts], tests: Sequence[Hypothesis]) -> Iterator[tuple[str, Flags]]:
    for column, values in columns.items():
        named = [test.level for test in tests if test.level and match_key(test.subgroup) == match_key(column)]
        levels = {match_key(level): level for level in (*named, *_levels(values))}
        yield from ((f"{column} = {level}", values == level) for level in sorted(levels.values(), key=natural_key))


def _strata(columns: Mapping[str, Texts]) -> Iterator[tuple[str, Flags]]:
    """Yield each combination of the columns' levels, with its subjects.

    One that has no subject is yielded too, unless a column is nested in another, as sites are in regions.
    """
    if not columns:
        return
    levels = [_levels(values) for values in columns.values()]
    there = set(zip(*columns.values(), strict=True))
    is_nested = any(
        len(set(zip(one, other, strict=True))) == max(len(set(one)), len(set(other)))
        for one, other in combinations(columns.values(), 2)
    )
    cells = list(product(*levels)) if not is_nested and prod(map(len, levels)) <= MOST_STRATA else sorted(there)
    for cell in (cell for cell in cells if all(cell)):
        members = np.all([values == level for values, level in zip(columns.values(), cell, strict=True)], axis=0)
        yield ", ".join(f"{column} = {level}" for column, level in zip(columns, cell, strict=True)), members
