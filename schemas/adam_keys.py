"""The ADaM columns that tell apart two rows for one subject and visit."""

import re

SERIES = ("ATPT", "BASETYPE")  # each of whose values is an outcome of its own
ANALYSIS_PREFIX = "ANL"
ANALYSIS_FLAG = re.compile(rf"{ANALYSIS_PREFIX}\d*FL")
FIRST_ANALYSIS_FLAG = f"{ANALYSIS_PREFIX}01FL"

# How their names begin. A reader keeps these even of a large table. DTYPE is a key too, but every study reads it.
LIKELY_KEYS = ("ADT", ANALYSIS_PREFIX, *SERIES)


def is_adam_key(column: str) -> bool:
    """Whether ADaM says what the column tells apart. Any other may number imputations that the values do not show."""
    return column in SERIES or column == "DTYPE" or bool(ANALYSIS_FLAG.fullmatch(column))


def key_rank(column: str) -> int:
    """Lowest for the columns that an analysis plan is likeliest to choose rows by."""
    if column in SERIES:
        return 0
    if column.startswith((ANALYSIS_PREFIX, "DTYPE")):
        return 1
    return 2
