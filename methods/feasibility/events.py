"""Whether an analysis's events and strategies make sense, and whether the data can carry them."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.impute import complete_arm
from rtbmi.methods.numerics.random_streams import NO_DRAWS
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.kinds_of_event import RETRIEVAL_KEYS, WORST
from rtbmi.methods.strategies.registry import STRATEGIES, borrows_from_an_arm
from rtbmi.schemas.findings import Finding, nearest, quoted, refusal
from rtbmi.schemas.study import Events, Method


def check_event_settings(method: Method) -> Iterator[Finding]:
    retrieving = [name for name in method.strategies if STRATEGIES[name].uses_retrieved]
    kinds = method.event_kinds or ((Events(),) if retrieving else ())
    for kind in kinds:
        yield from _check_kind(kind)
    yield from _check_roles(method, retrieving)
    yield from _check_retrieval(kinds, method.donor_kind, retrieving)
    yield from _check_worst(method)
    if method.borrow_from is not None and not borrows_from_an_arm(method):
        borrowing = [name for name, strategy in STRATEGIES.items() if strategy.spares_reference]
        yield refusal(
            "key borrow_from",
            f"No strategy of this analysis copies another arm. Those that do are {quoted(borrowing)}.",
            "Remove the key, or use one of them.",
        )


def _place(kind: Events, key: str = "") -> str:
    return f"key events{'.' if key else ''}{key}" + (f' of "{kind.name}"' if kind.name else "")


def _check_kind(kind: Events) -> Iterator[Finding]:
    if not (kind.reason or kind.date):
        yield refusal(
            _place(kind),
            "Nothing says who had an event.",
            "Name a column in events.reason, events.date, or both.",
        )
    if not kind.reason and not all(map(kind.is_named, kind.strategies)):
        yield refusal(
            _place(kind, "strategies"),
            "These are by reason.",
            "Set events.reason" + (", or give all of this kind one events.strategy." if kind.name else "."),
        )
    if not kind.reason and kind.strategy not in (None, kind.own_strategy):
        yield refusal(
            _place(kind, "strategies"),
            f'Under the kind\'s own name it has another strategy than events.strategy, "{kind.strategy}".',
            "Remove one of the two.",
        )
    if not kind.date and (kind.after == "discard" or kind.grace_days):
        yield refusal(
            _place(kind),
            "Without a date, no value is known to be post-event.",
            "Set events.date.",
        )


def _check_roles(method: Method, retrieving: list[str]) -> Iterator[Finding]:
    kinds = method.event_kinds
    if "events.role" in method.must_state:
        for kind in (kind for kind in kinds if not kind.role):
            problem = "Each kind in a list of events needs a role, which decides how its date is read."
            yield refusal(_place(kind, "role"), problem, 'Set it to "treatment-end", "rescue", "death" or "other".')
    if retrieving and kinds and not any(kind.reading.has_donors for kind in kinds):
        problem = "Retrieved dropouts have an endpoint after the end of treatment, and no kind of event is that."
        yield refusal("key events", problem, 'Add a kind of event with role = "treatment-end".')


def _check_retrieval(kinds: tuple[Events, ...], keys: Events, retrieving: list[str]) -> Iterator[Finding]:
    """`keys` are the end of treatment's, and `retrieving` are the strategies that impute from retrieved dropouts."""
    if retrieving and keys.after == "discard":
        yield refusal(
            _place(keys, "after"),
            "Retrieved dropouts' endpoints are post-event values, so discarding those leaves none.",
            'Use after = "keep".',
        )
    if keys.fallback and (not retrieving or keys.fallback in retrieving):
        yield refusal(
            _place(keys, "fallback"),
            'A fallback is another strategy to use in place of "retrieved-dropout".',
            "Remove the key, or name such a strategy.",
        )
    if keys.last_on_treatment and not retrieving:
        yield refusal(
            _place(keys, "last_on_treatment"),
            'It adds to the regression of "retrieved-dropout", which is no strategy of this analysis.',
            "Remove the key, or use that strategy.",
        )
    elif keys.last_on_treatment and not keys.date:
        yield refusal(
            _place(keys, "last_on_treatment"),
            "Without a date, no value is known to be the last on treatment.",
            "Set events.date.",
        )
    for kind in kinds:
        differs = any(getattr(kind, key) and getattr(kind, key) != getattr(keys, key) for key in RETRIEVAL_KEYS)
        if differs and keys in kinds:
            yield refusal(
                _place(kind),
                f'Retrieved dropouts are those of one kind of event, which here is "{keys.name}".',
                "Set fallback, fewest_retrieved and last_on_treatment in that kind alone.",
            )


def _check_worst(method: Method) -> Iterator[Finding]:
    if WORST not in method.strategies:
        given = {"worst_value": method.worst_value is not None, "worst_of": method.worst_of != "value"}
        for key in (key for key, is_given in given.items() if is_given):
            yield refusal(
                f"key {key}",
                'It is for the strategy "worst", which this analysis does not use.',
                'Remove the key, or give a kind of event strategy = "worst".',
            )
        return
    if not method.better:
        yield refusal(
            "key better",
            'The strategy "worst" needs the direction of benefit.',
            'Set better = "lower" or "higher".',
        )
    if method.worst_value is None or method.transform != "log":
        return
    if method.worst_of == "response" and method.only_imputes_on_logs and method.worst_value <= -100:
        problem = f"A change of {method.worst_value:g}% leaves no positive value to take the log of."
        yield refusal("key worst_value", problem, "Give one above −100.")
    if method.worst_of == "value" and method.worst_value <= 0:
        yield refusal(
            "key worst_value",
            f"A log needs a positive number, and this is {method.worst_value:g}.",
            "Give it as values are recorded, such as half the limit of measurement.",
        )


def check_strategies(plan: Plan) -> list[Finding]:
    findings = [*_check_lender(plan), *_check_retrieved_dropouts(plan)]
    return findings or [*_try_strategies(plan), *_check_something_to_shift(plan)]


def _check_something_to_shift(plan: Plan) -> Iterator[Finding]:
    if plan.delta_endpoints.any() or not np.isnan(plan.trial.outcome[:, -1]).any():
        return
    for key in (key for key in ("tipping", "delta") if getattr(plan.method, key)):
        problem = 'Every missing endpoint takes the strategy "worst". Such a value is defined, so no δ is added to it.'
        yield refusal(f"key {key}", problem, "Remove the key, or vary worst_value from one analysis to the next.")


def _check_lender(plan: Plan) -> Iterator[Finding]:
    name, arms = plan.method.borrow_from, plan.trial.arms
    if name is not None and plan.trial.arm_named(name) is None:
        hint = "".join(f'Did you mean "{match}"? ' for match in nearest(name, arms))
        yield refusal("key borrow_from", f'The analysis has no arm "{name}".', f"{hint}It has {quoted(arms)}.")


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
