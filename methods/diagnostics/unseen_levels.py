"""Factor levels that a subject was imputed for, though the fit had no observed value of them."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.plan import Plan
from rtbmi.methods.result import UnseenLevel
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Flags

Use = tuple[str, Flags, Flags]  # whose fit it is; the values that inform it, and those imputed from it, each (n, K)


def unseen_levels(plan: Plan) -> tuple[UnseenLevel, ...]:
    trial, factors = plan.trial, [term for term in plan.trial.terms if term.levels]
    found = (
        UnseenLevel(name, visit, factor.name, factor.levels[int(level)])
        for name, informing, imputed in (_uses(plan) if factors else ())
        for factor in factors
        for k, visit in enumerate(trial.visits)
        for level in np.setdiff1d(factor.values[imputed[:, k]], factor.values[informing[:, k]])
    )
    return tuple(dict.fromkeys(found))


def fewest_of_a_level(plan: Plan) -> int | None:
    """The fewest observed values on which a level's imputations at a visit rest. A resample can lose a few."""
    counts = (
        int((factor.values[informing[:, k]] == level).sum())
        for factor in (term for term in plan.trial.terms if term.levels)
        for _, informing, imputed in _uses(plan)
        for k in range(len(plan.trial.visits))
        for level in np.unique(factor.values[imputed[:, k]])
    )
    return min((count for count in counts if count), default=None)


def _uses(plan: Plan) -> Iterator[Use]:
    trial, reference = plan.trial, plan.arms[plan.trial.reference]
    observed, imputed_by = ~np.isnan(trial.outcome), plan.imputed_by

    def by(*traits: str) -> Flags:
        names = [name for name, s in STRATEGIES.items() if all(getattr(s, trait) for trait in traits)]
        return np.isin(imputed_by, names)

    for model, sample in plan.samples.items():
        rows, informing, imputed = plan.rows_of(model), np.zeros_like(observed), np.zeros_like(observed)
        informing[rows] = ~np.isnan(sample.values).reshape(len(rows), len(trial.visits), -1).any(axis=2)
        imputed[rows] = ~informing[rows]
        if model == plan.model_of(reference):
            imputed |= by("reference_based", "spares_reference")
        yield sample.name, informing, imputed
    washed_out = by("spares_reference") & ~by("reference_based")
    yield reference.name, observed & (trial.arm == reference.number)[:, None], washed_out
    for arm in plan.arms if trial.events else ():
        member = (trial.arm == arm.number)[:, None]
        retrieved = member & observed & (trial.events is not None and trial.events.retrieved[:, None])
        yield f"{arm.name}, retrieved dropouts", retrieved, member & by("uses_retrieved")
