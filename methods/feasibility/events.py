"""Whether an analysis's events and strategies make sense, and whether the data can carry them."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.impute import complete_arm
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas.findings import Finding, refusal
from rtbmi.schemas.study import Events, Method


def check_event_settings(method: Method) -> Iterator[Finding]:
    events = method.events or Events()
    retrieving = [name for name in method.strategies if STRATEGIES[name].uses_retrieved]
    if (method.events or retrieving) and not (events.reason or events.date):
        yield refusal(
            "key events",
            "Nothing says who had an event.",
            "Name a column in events.reason, events.date, or both.",
        )
    if events.strategies and not events.reason:
        yield refusal(
            "key events.strategies",
            "These are by reason.",
            "Set events.reason.",
        )
    if not events.date and (events.after == "discard" or events.grace_days):
        yield refusal(
            "key events",
            "Without a date, no value is known to be post-event.",
            "Set events.date.",
        )
    if retrieving and events.after == "discard":
        yield refusal(
            "key events.after",
            "Retrieved dropouts' endpoints are post-event values, so discarding those leaves none.",
            'Use after = "keep".',
        )
    if events.fallback and (not retrieving or events.fallback in retrieving):
        yield refusal(
            "key events.fallback",
            'A fallback is another strategy to use in place of "retrieved-dropout".',
            "Remove the key, or name such a strategy.",
        )


def check_strategies(plan: Plan) -> list[Finding]:
    return list(_check_retrieved_dropouts(plan)) or list(_try_strategies(plan))


def _check_retrieved_dropouts(plan: Plan) -> Iterator[Finding]:
    trial = plan.trial
    if trial.events and plan.lacks_retrieved_dropouts:
        retrieved = np.bincount(trial.arm[trial.events.retrieved], minlength=len(trial.arms))
        counts = ", ".join(f'"{trial.arms[arm]}" {retrieved[arm]}' for arm in trial.arm_order)
        needs = ", ".join(f'"{short.arm}" needs {short.needed}' for short in plan.shortfalls)
        remedy = 'Name a strategy to use instead, such as events.fallback = "washout".'
        yield refusal("key strategy", f"There are too few retrieved dropouts: {counts}; {needs}.", remedy)


def _try_strategies(plan: Plan) -> Iterator[Finding]:
    """Try those that estimate something of their own, apart from the imputation model."""
    trial = plan.trial
    weights = np.ones((len(trial.arm), 1))
    for arm in plan.arms:
        for name, cells in plan.cells[arm.number].items():
            if STRATEGIES[name].uses_mar:
                continue
            observed = complete_arm(arm, None, 1, NO_DRAWS)  # (K, n, 1, 1)
            data = plan.arm_data(arm, name, {}, observed, weights, NO_DRAWS)
            imputed = np.broadcast_to(STRATEGIES[name].impute(data), observed.shape).squeeze(axis=(2, 3))
            fails = (cells & np.isnan(imputed)).any(axis=1)  # (K,)
            if fails.any():
                place = f'arm "{arm.name}", visit "{trial.visits[np.argmax(fails)]}"'
                problem = f'The subjects that "{name}" draws on are too few, or too much alike.'
                yield refusal(place, problem, "Use fewer covariates or visits.")
