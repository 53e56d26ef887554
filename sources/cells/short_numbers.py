"""Numbers that were stored in fewer than 8 bytes, as SAS does for LENGTH 3 to 7.

SAS drops the last bytes, so 7.2 comes back as 7.1999969, and passes for a value below a threshold of 7.2. What was
meant is the decimal with the fewest places that would have been stored as the same number.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats

MOST_PLACES = 15
WHOLE_IN_3_BYTES = 8192  # above this, even whole numbers are cut
MARGIN = 8  # gaps between storable numbers to a decimal step, for a match to be more than chance


def _storages(sizes: Floats, length: int | None) -> Iterator[tuple[Floats, bool]]:
    """For each way of storing, the coarsest first: the gap to the next storable number, and whether it rounds."""
    exponent = np.frexp(sizes)[1]
    hexadecimal_exponent = 4 * np.ceil(exponent / 4).astype(int)
    # Shorter ones than `length` count too, since a number does not regain its digits in a longer column.
    for size in range(3, (length or 6) + 1):
        yield np.ldexp(1.0, exponent - (8 * size - 11)), False  # IEEE, as in sas7bdat
        if size == 4 and not length:
            yield np.ldexp(1.0, exponent - 24), True  # single precision
        yield np.ldexp(1.0, hexadecimal_exponent - (8 * size - 8)), False  # IBM, as in XPT


def _shortest(sizes: Floats, gap: Floats, rounds: bool, margin: float) -> Floats:
    """The shortest decimal that is stored as each size; NaN if none is coarser than the storage by `margin`."""
    lowest = sizes - gap / 2 if rounds else sizes
    found = np.where(sizes == sizes.round(), sizes, np.nan)
    for places in range(1, MOST_PLACES + 1):
        decimal = (lowest + gap / 2).round(places)
        fits = (lowest <= decimal) & (decimal < lowest + gap) & (10.0**-places > margin * gap)
        found = np.where(np.isnan(found) & fits, decimal, found)
    return found


def restore_decimals(values: Floats, length: int | None) -> tuple[Floats, bool]:
    """The values as they were meant, and whether that could be told of all.

    With no `length` declared, nothing is changed unless every value shows that it was cut short.
    """
    usable = (np.abs(values) > 1e-15) & (np.abs(values) < 1e15)
    codes, sizes = pd.factorize(np.abs(values[usable]))
    if (sizes == sizes.round(3)).all():  # whole numbers, halves and the like lose nothing
        return values, length != 3 or bool((sizes <= WHOLE_IN_3_BYTES).all())
    fraction, exponent = np.frexp(sizes)
    in_32_bits = np.ldexp(np.ldexp(fraction, 32).round(), exponent - 32)
    if not length and np.allclose(sizes, in_32_bits, rtol=1e-14, atol=0):  # R writes only 15 digits to a text file
        sizes = in_32_bits
    possible = [(gap, rounds) for gap, rounds in _storages(sizes, length) if not np.fmod(sizes, gap).any()]
    attempts = [_shortest(sizes, gap, rounds, margin=1 if length else MARGIN) for gap, rounds in possible]
    certain = [found for found in attempts if not np.isnan(found).any()]
    if not (certain or (length and attempts)):
        return values, False
    found = (certain or attempts)[0]
    meant = values.copy()
    meant[usable] = np.copysign(np.where(np.isnan(found), sizes, found)[codes], values[usable])
    return meant, bool(certain)
