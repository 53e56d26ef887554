"""What an interval for a difference allows one to say."""

import numpy as np

from rtbmi.methods.trial import Floats, Texts
from rtbmi.schemas.study import Method

SUCCESSES = ("superior", "non-inferior", "significantly lower", "significantly higher")


def null_value(method: Method) -> float:
    """The difference to be ruled out: 0, or the margin on the side of harm."""
    margin = method.margin or 0.0
    return -margin if method.better == "higher" else margin


def conclusions(lower: Floats, upper: Floats, better: str | None, null: float = 0.0) -> Texts:
    """For each interval, the first of these that holds."""
    holds = {"not estimable": np.isnan(lower)}
    if better is None:
        holds["significantly lower"] = upper < 0
        holds["significantly higher"] = lower > 0
    else:
        # On a scale of harm, where lower is better.
        least_harm = lower if better == "lower" else -upper
        most_harm = upper if better == "lower" else -lower
        margin = null if better == "lower" else -null
        holds["superior"] = most_harm < 0
        holds["non-inferior"] = most_harm < margin
        holds["inferior"] = least_harm > margin
    otherwise = "non-inferiority not shown" if null else "not significant"
    return np.select(list(holds.values()), list(holds), otherwise)
