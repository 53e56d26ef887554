"""Numbers as tables print them."""

from decimal import ROUND_HALF_UP, Context, Decimal
from math import floor, isfinite, isnan, log10

import numpy as np

from rtbmi.methods.trial import Trial
from rtbmi.sources.cells.text import decimals

NOT_ESTIMABLE = "NE"


def fixed(value: float, places: int) -> str:
    """Halves go away from zero, as in SAS, and zero has no sign."""
    if not isfinite(value):
        return NOT_ESTIMABLE
    # Thirteen digits, so that 2.675, which is stored as 2.67499..., is a half.
    rounded = Decimal(f"{value:.13g}").quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, Context(prec=400))
    return f"{abs(rounded) if rounded == 0 else rounded:f}"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else ">0.999" if p > 0.999 else fixed(p, 3)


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


def places_for(trial: Trial) -> int:
    """For means: one more than the data have, but at least 2, and no more than their spread makes useful."""
    values = np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]])
    useful = 1 - floor(log10(values.std()))
    return max(2, min(decimals(values, max(useful, 0)), useful) + 1)
