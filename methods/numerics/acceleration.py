"""Anderson's acceleration of an iteration x → F(x) that climbs a likelihood, for B problems at once.

The last few steps show how the residual F(x) − x changes with x. The next x is the mix of their F(x) that would make
the residual least (Walker and Ni 2011). If that lowers the likelihood it is dropped, and a plain step is taken.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from rtbmi.methods.numerics.linalg import cholesky, solve
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Flags, Floats, Ints

MEMORY = 10  # steps
ROUNDING = 1e-11  # of a log likelihood, as a share of it

# From x (d, b) for some of the problems, and their numbers (b,), to F(x) and the log likelihood at x (b,).
Step = Callable[[Floats, Ints], tuple[Floats, Floats]]


class FixedPoints(NamedTuple):
    x: Floats  # (d, B); NaN where none was found
    rate: Floats  # (B,) of the plain iteration, in the slowest direction that was met


@dataclass
class _Climb:
    """The problems that are not yet settled. Each array ends in their axis."""

    problem: Ints
    height: Floats  # the log likelihood at the last x that was kept
    mapped: Floats  # (d, b) its F(x)
    residual: Floats  # (d, b) its F(x) − x
    mapped_changes: Floats  # (MEMORY, d, b) from one kept x to the next
    residual_changes: Floats  # likewise
    products: Floats  # (MEMORY, MEMORY, b) of the residual's changes with each other

    def select(self, kept: Flags) -> "_Climb":
        return _Climb(*(getattr(self, field.name).compress(kept, axis=-1) for field in fields(self)))


def accelerate(step: Step, start: Floats, tolerance: float, limit: int) -> FixedPoints:
    """Until no part of the residual exceeds `tolerance`, in at most `limit` steps."""
    d, count = start.shape
    found = FixedPoints(np.full(start.shape, np.nan), np.zeros(count))
    problems = np.arange(count)
    mapped, height = step(start, problems)
    no_history = (np.zeros((MEMORY, d, count)), np.zeros((MEMORY, d, count)), np.zeros((MEMORY, MEMORY, count)))
    climb = _Climb(problems, height, mapped, mapped - start, *no_history)
    was_kept = np.ones(count, bool)

    for turn in range(limit):
        change = np.abs(climb.residual).max(axis=0)
        has_settled = change <= tolerance
        found.x[:, climb.problem[has_settled]] = climb.mapped[:, has_settled]
        goes_on = change > tolerance  # a NaN leaves too
        if not goes_on.any():
            break
        if not goes_on.all():
            climb, was_kept = climb.select(goes_on), was_kept[goes_on]
        stop_if_asked()

        x = np.where(was_kept, _extrapolate(climb, min(turn, MEMORY)), climb.mapped)
        with np.errstate(all="ignore"):  # an extrapolation may have no likelihood
            mapped, height = step(x, climb.problem)
        has_climbed = (height >= climb.height - ROUNDING * np.abs(climb.height)) & np.isfinite(mapped).all(axis=0)
        was_kept = has_climbed | ~was_kept  # a plain step always is
        rate = _remember(climb, turn % MEMORY, was_kept, x, mapped, height)
        found.rate[climb.problem] = np.fmax(found.rate[climb.problem], rate)
    return found


def _extrapolate(climb: _Climb, known: int) -> Floats:
    """By least squares on the `known` changes, with a slight ridge since they grow collinear."""
    products = climb.products[:known, :known].copy()
    diagonal = np.arange(known)
    products[diagonal, diagonal] = products[diagonal, diagonal] * (1 + 1e-9) + 1e-300
    mix = solve(cholesky(products), np.einsum("mdb,db->mb", climb.residual_changes[:known], climb.residual))
    return np.asarray(climb.mapped - np.einsum("mdb,mb->db", climb.mapped_changes[:known], mix))


def _remember(climb: _Climb, slot: int, kept: Flags, x: Floats, mapped: Floats, height: Floats) -> Floats:
    """Move on where `kept`, and give the plain iteration's rate along that move: r = 1 − |Δ residual| / |Δx|."""
    residual = np.where(kept, mapped - x, climb.residual)
    mapped = np.where(kept, mapped, climb.mapped)
    of_mapped, of_residual = mapped - climb.mapped, residual - climb.residual
    climb.mapped, climb.residual, climb.height = mapped, residual, np.where(kept, height, climb.height)

    climb.mapped_changes[slot], climb.residual_changes[slot] = of_mapped, of_residual
    climb.products[slot] = climb.products[:, slot] = np.einsum("mdb,db->mb", climb.residual_changes, of_residual)
    with np.errstate(invalid="ignore"):  # 0 / 0 where it did not move
        return np.asarray(1 - np.linalg.norm(of_residual, axis=0) / np.linalg.norm(of_mapped - of_residual, axis=0))
