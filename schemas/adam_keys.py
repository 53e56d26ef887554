"""The ADaM columns that tell apart two rows for one subject and visit."""

import re

from rtbmi.schemas.periods import PERIOD_NUMBERS

# Each value of one of these columns is a series: an outcome of its own, which has a baseline of its own.
TIMEPOINTS = ("ATPT", "VSTPT", "EGTPT", "LBTPT", "VSPOS", "POSITION")
SIDES = ("AFEYE", "OELAT", "LATERALITY", "LAT", "SIDE", "EYE")
SERIES = (*TIMEPOINTS, *SIDES, "BASETYPE")

ANALYSIS_PREFIX = "ANL"
ANALYSIS_FLAG = re.compile(rf"{ANALYSIS_PREFIX}\d*FL")
FIRST_ANALYSIS_FLAG = f"{ANALYSIS_PREFIX}01FL"

# The columns that place a visit in time, beside its date.
VISIT_NUMBERS = ("AVISITN", "VISITNUM")
STUDY_DAYS = ("ADY", "VISITDY", "AWTARGET", "LBDY", "QSDY", "VSDY", "EGDY")

# How their names begin. A reader keeps these even of a large table. DTYPE is a key too, but every study reads it.
LIKELY_KEYS = ("ADT", ANALYSIS_PREFIX, *SERIES, *VISIT_NUMBERS, *STUDY_DAYS, "SITE", "TRT")


def is_adam_key(column: str) -> bool:
    """Whether ADaM says what the column tells apart. Any other may number imputations that the values do not show."""
    return column in (*PERIOD_NUMBERS, *SERIES, "DTYPE") or bool(ANALYSIS_FLAG.fullmatch(column))


def key_rank(column: str) -> int:
    """Lowest for the columns that an analysis plan is likeliest to choose rows by."""
    in_order = (*PERIOD_NUMBERS, *SERIES)
    if column in in_order:
        return in_order.index(column)
    return len(in_order) + (0 if column.startswith((ANALYSIS_PREFIX, "DTYPE")) else 1)
