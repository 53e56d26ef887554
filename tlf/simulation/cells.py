"""A simulated figure and its Monte Carlo error, as a table prints them."""

from math import isnan

from rtbmi.tlf.text.numbers import fixed


def with_error(value: float, mc_error: float, places: int = 3) -> str:
    return "" if isnan(value) else f"{fixed(value, places)} ({fixed(mc_error, places)})"


def percent_with_error(share: float, mc_error: float) -> str:
    return with_error(100 * share, 100 * mc_error, places=1)
