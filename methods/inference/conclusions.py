"""What an interval for a difference allows one to say."""

import numpy as np

from rtbmi.methods.trial import Floats, Texts
from rtbmi.schemas.study import Method

SUCCESSES = ("superior", "non-inferior", "significantly lower", "significantly higher")


def null_value(method: Method) -> float:
    """The difference to be ruled out: 0, or the margin on the side of harm."""
    return (method.margin or 0.0) * (-1 if method.better == "higher" else 1)


def conclusions(lower: Floats, upper: Floats, better: str | None, null: float = 0.0) -> Texts:
    if better is None:
        cases = {"significantly lower": upper < 0, "significantly higher": lower > 0}
    else:
        best, worst, margin = (lower, upper, null) if better == "lower" else (-upper, -lower, -null)
        cases = {"superior": worst < 0, "non-inferior": worst < margin, "inferior": best > margin}
    otherwise = "non-inferiority not shown" if null else "not significant"
    return np.select([np.isnan(lower), *cases.values()], ["not estimable", *cases], otherwise)
