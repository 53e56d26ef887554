"""The distinct values of an arm or a factor."""

from collections import defaultdict
from typing import Literal

import pandas as pd

from rtbmi.methods.trial import Ints
from rtbmi.schemas import limits
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.validation import Validation


def number_levels(
    validation: Validation, column: str, values: pd.Series, kind: Literal["arm", "level"]
) -> tuple[Ints, tuple[str, ...]]:
    """Each subject's position among the levels, and the levels, in order of their first subject."""
    table, place = validation.home_or_bds(column), f"column {column}"
    positions, levels = pd.factorize(values)
    if kind == "arm":
        most, remedy = limits.ARMS, "Check that it is the right column."
    else:
        most, remedy = limits.FACTOR_LEVELS, "Check that it is the right column, or pool the small levels."
    if len(levels) > most:
        validation.error(table, place, f"It has {len(levels):,} {kind}s; the limit is {most}.", remedy)

    spellings = defaultdict(list)
    for level in levels:
        spellings[match_key(level)].append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            first_subject = {level: values.index[values == level][0] for level in alike}
            listed = ", ".join(f'"{level}" (subject "{subject}")' for level, subject in first_subject.items())
            problem = f"These {kind}s differ only in case, spacing or zeros: {listed}."
            validation.error(table, place, problem, "Spell each one way.")
    return positions, tuple(levels)
