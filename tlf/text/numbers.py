"""Numbers as tables print them."""

from math import isfinite, isnan

from rtbmi.methods.wording import NOT_ESTIMABLE, fixed


def p_value(p: float) -> str:
    if p < 0.001:
        return "<0.001"
    if p > 0.999:
        return ">0.999"
    return fixed(p, 3)


def with_spread(value: float, spread: float, places: int) -> str:
    """A mean and its SD, or an estimate and its SE."""
    return f"{fixed(value, places)} ({fixed(spread, places + 1)})" if isfinite(value) else NOT_ESTIMABLE


def interval(lower: float, upper: float, places: int) -> str:
    if isnan(lower):
        return NOT_ESTIMABLE
    return f"({fixed(lower, places)}, {fixed(upper, places)})"


def count(n: int, of: int) -> str:
    return f"{n} ({fixed(100 * n / of, 1)})" if n else "0"
