"""Numbers that were stored in fewer than 8 bytes, as SAS does for LENGTH 3 to 7.

SAS drops the last bytes, so 7.2 comes back as 7.1999969, and passes for a value below a threshold of 7.2. What was
meant is the decimal with the fewest places that would have been stored as the same number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats

MOST_PLACES = 15
WHOLE_IN_3_BYTES = 8192  # above this, even whole numbers are cut
MARGIN = 8  # gaps between storable numbers to a decimal step, for a match to be more than chance


class _Storage(NamedTuple):
    """A way of storing numbers in few bytes."""

    gap: Floats  # from each size to the next storable number
    rounds: bool  # to the nearest storable number; else it drops the last bits


def _storages(sizes: Floats, length: int | None) -> Iterator[_Storage]:
    """Each way in which the sizes may have been stored, the coarsest first."""
    _, exponent = np.frexp(sizes)
    hexadecimal_exponent = 4 * np.ceil(exponent / 4).astype(int)
    # Shorter ones than `length` count too, since a number does not regain its digits in a longer column.
    for byte_count in range(3, (length or 6) + 1):
        ieee_bits = 8 * byte_count - 11  # as in sas7bdat: 12 go to the sign and exponent, and 1 is implied
        ibm_bits = 8 * byte_count - 8  # as in XPT: the first byte goes to the sign and exponent
        yield _Storage(np.ldexp(1.0, exponent - ieee_bits), rounds=False)
        if byte_count == 4 and not length:
            yield _Storage(np.ldexp(1.0, exponent - 24), rounds=True)  # single precision
        yield _Storage(np.ldexp(1.0, hexadecimal_exponent - ibm_bits), rounds=False)


def _shortest_decimals(sizes: Floats, storage: _Storage, margin: float) -> Floats:
    """The shortest decimal that is stored as each size; NaN if none is coarser than the storage by `margin`."""
    gap = storage.gap
    # Every number from `lowest` up to `lowest + gap` is stored as the same size.
    lowest = sizes - gap / 2 if storage.rounds else sizes
    shortest = np.where(sizes == sizes.round(), sizes, np.nan)
    for places in range(1, MOST_PLACES + 1):
        decimal = (lowest + gap / 2).round(places)
        is_stored_alike = (lowest <= decimal) & (decimal < lowest + gap)
        is_beyond_chance = 10.0**-places > margin * gap
        is_first_found = np.isnan(shortest) & is_stored_alike & is_beyond_chance
        shortest = np.where(is_first_found, decimal, shortest)
    return shortest


def _rounded_to_32_bits(sizes: Floats) -> Floats:
    fraction, exponent = np.frexp(sizes)
    leading_bits = np.ldexp(fraction, 32).round()
    rounded: Floats = np.ldexp(leading_bits, exponent - 32)
    return rounded


def restore_decimals(values: Floats, length: int | None) -> tuple[Floats, bool]:
    """The values as they were meant, and whether that could be told of all.

    With no `length` declared, nothing is changed unless every value shows that it was cut short.
    """
    usable = (np.abs(values) > 1e-15) & (np.abs(values) < 1e15)
    codes, sizes = pd.factorize(np.abs(values[usable]))
    if (sizes == sizes.round(3)).all():  # whole numbers, halves and the like lose nothing
        may_be_cut = length == 3 and bool((sizes > WHOLE_IN_3_BYTES).any())
        return values, not may_be_cut
    if not length:
        in_32_bits = _rounded_to_32_bits(sizes)
        if np.allclose(sizes, in_32_bits, rtol=1e-14, atol=0):  # R writes only 15 digits to a text file
            sizes = in_32_bits

    margin = 1 if length else MARGIN
    attempts = []
    for storage in _storages(sizes, length):
        can_hold_every_size = not np.fmod(sizes, storage.gap).any()
        if can_hold_every_size:
            attempts.append(_shortest_decimals(sizes, storage, margin))

    # The coarsest storage that explains every value wins. With a declared length, one that explains some will do.
    complete = [attempt for attempt in attempts if not np.isnan(attempt).any()]
    if complete:
        decimals = complete[0]
    elif length and attempts:
        decimals = np.where(np.isnan(attempts[0]), sizes, attempts[0])
    else:
        return values, False
    meant = values.copy()
    meant[usable] = np.copysign(decimals[codes], values[usable])
    return meant, bool(complete)
