"""Combinations of settings that make no sense, whatever the data."""

from collections.abc import Iterator

from rtbmi.methods.strategies import STRATEGIES, nonlinear_keys
from rtbmi.schemas.findings import Finding, nearest, quoted
from rtbmi.schemas.study import Method


def refusal(place: str, problem: str, remedy: str) -> Finding:
    """The caller knows the file and the analysis, and adds them."""
    return Finding("", place, problem, remedy)


def check_method(method: Method) -> Iterator[Finding]:
    if method.strategy not in STRATEGIES:
        hint = "".join(f'Did you mean "{match}"? ' for match in nearest(method.strategy, STRATEGIES))
        problem = f'There is no strategy "{method.strategy}".'
        yield refusal("key strategy", problem, f"{hint}The strategies are {quoted(STRATEGIES)}.")
        return
    for applies, key, problem, remedy in _rules(method):
        if applies:
            yield refusal(f"key {key}", problem, remedy)


def _rules(method: Method) -> list[tuple[object, str, str, str]]:
    """Whether each applies, with its key, problem and remedy."""
    strategy, nonlinear = STRATEGIES[method.strategy], " and ".join(nonlinear_keys(method))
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
            method.estimator == "direct" and method.strategy != "rtb",
            "estimator",
            f'The direct estimator is one of return to baseline, not of "{method.strategy}".',
            'Use strategy = "rtb", or estimator = "conditional-mean".',
        ),
        (
            method.strategy == "rtb-bivariate" and method.rho is None,
            "rho",
            'The strategy "rtb-bivariate" needs a correlation, which the data cannot give.',
            "Set rho.",
        ),
        (
            method.strategy != "rtb-bivariate" and method.rho is not None,
            "rho",
            'Only the strategy "rtb-bivariate" has a correlation to set.',
            "Remove the key.",
        ),
        (
            method.pmm_donors and not strategy.to_baseline,
            "pmm_donors",
            f'The donors are baselines, and the strategy "{method.strategy}" does not return to baseline.',
            "Remove the key; `bounds` keeps values in range.",
        ),
    ]
