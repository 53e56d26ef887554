"""Numbers as tables print them."""

from decimal import ROUND_HALF_UP, Context, Decimal
from math import isfinite, isnan

NOT_ESTIMABLE = "NE"


def fixed(value: float, places: int) -> str:
    """Halves go away from zero, as in SAS, and zero has no sign."""
    if not isfinite(value):
        return NOT_ESTIMABLE
    # Thirteen digits, so that 2.675, which is stored as 2.67499..., is a half.
    rounded = Decimal(f"{value:.13g}").quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, Context(prec=400))
    return f"{abs(rounded) if rounded == 0 else rounded:f}"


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


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"
