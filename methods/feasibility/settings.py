"""Combinations of settings that make no sense, whatever the data."""

from collections.abc import Iterator
from math import prod

from rtbmi.methods.inference.resampling import drawn_per_resample
from rtbmi.methods.strategies.registry import STRATEGIES, nonlinear_keys
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, nearest, quoted
from rtbmi.schemas.study import Events, Method


def refusal(place: str, problem: str, remedy: str) -> Finding:
    """The caller knows the file and the analysis, and adds them."""
    return Finding("", place, problem, remedy)


def check_method(method: Method) -> Iterator[Finding]:
    unknown = [name for name in method.strategies if name not in STRATEGIES]
    for name in unknown:
        hint = "".join(f'Did you mean "{match}"? ' for match in nearest(name, STRATEGIES))
        key = "strategy" if name == method.strategy else "events"
        yield refusal(
            f"key {key}", f'There is no strategy "{name}".', f"{hint}The strategies are {quoted(STRATEGIES)}."
        )
    if unknown:
        return
    for applies, key, problem, remedy in (*_rules(method), *_event_rules(method), *_limits(method)):
        if applies:
            yield refusal(f"key {key}", problem, remedy)


def _rules(method: Method) -> list[tuple[object, str, str, str]]:
    """Whether each applies, with its key, problem and remedy."""
    used, nonlinear = method.strategies, " and ".join(nonlinear_keys(method))
    return [
        (
            not method.drawn and "rubin" in method.inference,
            "inference",
            f'Rubin\'s rules need imputations, and the estimator "{method.estimator}" draws none.',
            'Use "bootstrap" or "jackknife".',
        ),
        (
            not method.drawn and nonlinear,
            "estimator",
            f"With {nonlinear} the estimate is not linear in the imputed values, so conditional means would bias it.",
            'Use estimator = "multiple-imputation".',
        ),
        (
            method.drawn and nonlinear and "jackknife" in method.inference,
            "inference",
            f"With {nonlinear} imputations must be drawn, and the jackknife would magnify their noise n times.",
            'Use "bootstrap" or "rubin".',
        ),
        (
            not method.drawn and method.bootstrap_imputations,
            "bootstrap_imputations",
            f'The estimator "{method.estimator}" draws no imputations, so its resamples cannot.',
            "Remove the key.",
        ),
        (
            method.estimator == "direct" and used != ["rtb"],
            "estimator",
            f"The direct estimator is one of return to baseline, not of {quoted(used)}.",
            'Use strategy = "rtb", or estimator = "conditional-mean".',
        ),
        (
            "rtb-bivariate" in used and method.rho is None,
            "rho",
            'The strategy "rtb-bivariate" needs a correlation, which the data cannot give.',
            "Set rho.",
        ),
        (
            "rtb-bivariate" not in used and method.rho is not None,
            "rho",
            'Only the strategy "rtb-bivariate" has a correlation to set.',
            "Remove the key.",
        ),
        (
            method.pmm_donors and not any(STRATEGIES[name].to_baseline for name in used),
            "pmm_donors",
            f"The donors are baselines, and the strategy {quoted(used)} does not return to baseline.",
            "Remove the key; `bounds` keeps values in range.",
        ),
        (
            method.margin and not method.better,
            "margin",
            "A margin needs the direction of benefit.",
            'Set better = "lower" or "higher".',
        ),
        (
            method.tipping and method.estimator == "direct",
            "tipping",
            "The direct estimator has no imputed values to add δ to.",
            'Use estimator = "conditional-mean".',
        ),
    ]


def _event_rules(method: Method) -> list[tuple[object, str, str, str]]:
    events = method.events or Events()
    retrieving = [name for name in method.strategies if STRATEGIES[name].uses_retrieved]
    return [
        (
            (method.events or retrieving) and not (events.reason or events.date),
            "events",
            "Nothing says who had an event.",
            "Name a column in events.reason, events.date, or both.",
        ),
        (events.strategies and not events.reason, "events.strategies", "These are by reason.", "Set events.reason."),
        (
            not events.date and (events.after == "discard" or events.grace_days),
            "events",
            "Without a date, no value is known to be post-event.",
            "Set events.date.",
        ),
        (
            retrieving and events.after == "discard",
            "events.after",
            "Retrieved dropouts' endpoints are post-event values, so discarding those leaves none.",
            'Use after = "keep".',
        ),
        (
            events.fallback and (not retrieving or events.fallback in retrieving),
            "events.fallback",
            'A fallback is another strategy to use in place of "retrieved-dropout".',
            "Remove the key, or name such a strategy.",
        ),
    ]


def _limits(method: Method) -> list[tuple[object, str, str, str]]:
    cells = prod(sorted(map(method.grid_size, method.tipping))[-2:])
    drawn = method.resamples * drawn_per_resample(method, "bootstrap") * ("bootstrap" in method.inference)
    return [
        (
            cells > limits.GRID_CELLS,
            "tipping",
            f"The grid has {cells:,} cells; the limit is {limits.GRID_CELLS:,}.",
            "Take larger steps.",
        ),
        (
            drawn > limits.RESAMPLED_IMPUTATIONS,
            "resamples",
            f"The bootstrap would draw {drawn:,} imputations; the limit is {limits.RESAMPLED_IMPUTATIONS:,}.",
            "Set bootstrap_imputations lower; 20 is usually plenty.",
        ),
    ]
