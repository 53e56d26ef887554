"""Factor levels that a subject was imputed for, though the fit had no observed value of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.plan import Plan
from rtbmi.methods.result import UnseenLevel
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.strategies.strategy import Strategy
from rtbmi.methods.trial import Flags, Floats, Term


@dataclass(frozen=True)
class _Regression:
    """A fit that values are imputed from."""

    name: str  # whose it is
    informing: Flags  # (n, K) the values that it is fitted to
    imputed: Flags  # (n, K) those imputed from it


@dataclass(frozen=True)
class _Levels:
    """Those of one factor, in one regression at one visit."""

    regression: str
    factor: Term
    visit: str
    informing: Floats  # a level for each value that it is fitted to
    imputed: Floats  # and for each that is imputed from it


def unseen_levels(plan: Plan) -> tuple[UnseenLevel, ...]:
    found = (
        UnseenLevel(levels.regression, levels.visit, levels.factor.name, levels.factor.levels[int(level)])
        for levels in _all_levels(plan)
        for level in np.setdiff1d(levels.imputed, levels.informing)
    )
    return tuple(dict.fromkeys(found))


def fewest_of_a_level(plan: Plan) -> int | None:
    """The fewest observed values on which a level's imputations at a visit rest. A resample can lose a few."""
    counts = (
        int((levels.informing == level).sum()) for levels in _all_levels(plan) for level in np.unique(levels.imputed)
    )
    return min((count for count in counts if count), default=None)


def _all_levels(plan: Plan) -> Iterator[_Levels]:
    factors = [term for term in plan.trial.terms if term.levels]
    if not factors:
        return
    for regression in _regressions(plan):
        for factor in factors:
            for k, visit in enumerate(plan.trial.visits):
                informing = factor.values[regression.informing[:, k]]
                imputed = factor.values[regression.imputed[:, k]]
                yield _Levels(regression.name, factor, visit, informing, imputed)


def _regressions(plan: Plan) -> Iterator[_Regression]:
    trial, reference = plan.trial, plan.lender
    observed, imputed_by = ~np.isnan(trial.outcome), plan.imputed_by

    def imputed_by_those(have_trait: Callable[[Strategy], bool]) -> Flags:
        return np.isin(imputed_by, [name for name, strategy in STRATEGIES.items() if have_trait(strategy)])

    def in_arm(number: int) -> Flags:
        return np.asarray(trial.arm == number)[:, None]

    for model, sample in plan.samples.items():
        rows = plan.rows_of(model)
        by_parameter = sample.observed.reshape(len(rows), len(trial.visits), -1)
        informing, imputed = np.zeros_like(observed), np.zeros_like(observed)
        informing[rows] = by_parameter.all(axis=2)
        imputed[rows] = ~informing[rows]
        if model == plan.model_of(reference):
            imputed |= imputed_by_those(lambda strategy: strategy.spares_reference and strategy.reference_based)
        yield _Regression(sample.name, informing, imputed)

    washed_out = imputed_by_those(lambda strategy: strategy.spares_reference and not strategy.reference_based)
    yield _Regression(reference.name, observed & in_arm(reference.number), washed_out)

    if trial.events:
        of_retrieved = observed & trial.events.retrieved[:, None]
        from_retrieved = imputed_by_those(lambda strategy: strategy.uses_retrieved)
        for arm in plan.arms:
            own = in_arm(arm.number)
            yield _Regression(f"{arm.name}, retrieved dropouts", own & of_retrieved, own & from_retrieved)
