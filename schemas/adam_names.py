"""These are ADaM's names for the columns that rtbmi looks for, and the usual words in those columns."""

import re

from rtbmi.schemas import limits
from rtbmi.schemas.spelling import match_key

# ADSL has a column for each period of a crossover or an extension, with the period's number in its name: TR02EDT is the
# last dose in period 2, where TRTEDT is the last dose of the whole trial. A BDS gives each row's period in APERIOD.
# The names are those of the ADaM Implementation Guide.
PERIOD_NUMBERS = ("APERIOD", "APERIODC", "PERIOD")  # the first is ADaM's number, and the second its label
EVERY_PERIOD = range(1, limits.PERIODS + 1)

# This gives each column's counterpart for period xx.
_FOR_PERIOD_XX = {
    "TRTP": "TRTxxP",
    "TRTA": "TRTxxA",
    "TRTSDT": "TRxxSDT",
    "TRTSDTM": "TRxxSDTM",
    "TRTEDT": "TRxxEDT",
    "TRTEDTM": "TRxxEDTM",
    "EOTSTT": "EOTxxSTT",
    "DCTREAS": "DCTxxRS",
    "EOSSTT": "EOPxxSTT",
    "DCSREAS": "DCPxxRS",
}
_GENERAL_NAME_AND_PERIOD = {
    pattern.replace("xx", f"{period:02}"): (general, period)
    for general, pattern in _FOR_PERIOD_XX.items()
    for period in EVERY_PERIOD
}


def period_in_name(column: str) -> int:
    """Return 2 for TR02EDT, and 0 for a column that is of no particular period."""
    return _GENERAL_NAME_AND_PERIOD.get(column.upper(), ("", 0))[1]


def general_name(column: str) -> str:
    """Return TRTEDT for TR02EDT. Any other name is only put in upper case."""
    return _GENERAL_NAME_AND_PERIOD.get(column.upper(), (column.upper(), 0))[0]


def for_period(column: str, period: int) -> str:
    """Return ADaM's name for the column in a period, such as TR02EDT for TRTEDT, or "" if it has none."""
    pattern = _FOR_PERIOD_XX.get(general_name(column), "") if period in EVERY_PERIOD else ""
    return pattern.replace("xx", f"{period:02}")


def for_every_period(*columns: str) -> tuple[str, ...]:
    return tuple(for_period(column, period) for column in columns for period in EVERY_PERIOD)


# These tell apart rows for one subject and visit. Each of their values is a series: an outcome with its own baseline.
TIMEPOINTS = ("ATPT", "VSTPT", "EGTPT", "LBTPT", "VSPOS", "POSITION")
SIDES = ("AFEYE", "OELAT", "LATERALITY", "LAT", "SIDE", "EYE")
SERIES = (*TIMEPOINTS, *SIDES, "BASETYPE")

ANALYSIS_FLAG = re.compile(r"ANL\d*FL")
FIRST_ANALYSIS_FLAG = "ANL01FL"

# These columns place a visit in time, beside its date.
VISIT_NUMBERS = ("AVISITN", "VISITNUM")
STUDY_DAYS = ("ADY", "VISITDY", "AWTARGET", "LBDY", "QSDY", "VSDY", "EGDY")

# A reader keeps the columns whose names begin so, even of a large table. It keeps DTYPE for every study.
LIKELY_KEYS = ("ADT", "ANL", *SERIES, *VISIT_NUMBERS, *STUDY_DAYS, "SITE", "TRT")


def is_adam_key(column: str) -> bool:
    """Tell whether ADaM says what the column tells apart. Any other may number imputations that do not show."""
    return column in (*PERIOD_NUMBERS, *SERIES, "DTYPE") or bool(ANALYSIS_FLAG.fullmatch(column))


SITE_COLUMNS = ("SITEID", "SITE", "CENTER", "CENTRE", "SITEGR1")

# These are the usual names of the columns that tell a subject's fate.
DEATH_FLAG = "DTHFL"
DEATH_DATES = ("DTHDT", "DTHDTC")
_REASON_COLUMNS = ("DCSREAS", "DCTREAS", "DCDECOD", "DCREASCD", "DSDECOD")
DEATH_COLUMNS = (DEATH_FLAG, *DEATH_DATES, *_REASON_COLUMNS)
LAST_DOSE_COLUMNS = ("TRTEDT", "TRTEDTM", "TR01EDT", "TR01EDTM", "EOTDT", "RFXENDTC", "LSTDOSDT", "LDOSEDT")

# The figure of discontinuation pairs a status with the dates of a start and an end. The likeliest comes first.
TREATMENT_STATUS_COLUMNS = ("EOTSTT", "DCTREAS", "EOT01STT", "DCT01RS")
STUDY_STATUS_COLUMNS = ("EOSSTT", "DCSREAS", "DCDECOD", "DCREASCD", "DSDECOD")
FIRST_DOSE_COLUMNS = ("TRTSDT", "TRTSDTM", "TR01SDT", "TR01SDTM", "RFXSTDTC")
RANDOMISATION_DATE, STUDY_END_DATE = "RANDDT", "EOSDT"
DISCONTINUATION_COLUMNS = (
    *TREATMENT_STATUS_COLUMNS,
    *STUDY_STATUS_COLUMNS,
    *FIRST_DOSE_COLUMNS,
    *LAST_DOSE_COLUMNS,
    RANDOMISATION_DATE,
    STUDY_END_DATE,
    *for_every_period("TRTSDT", "TRTSDTM", "TRTEDT", "TRTEDTM", "EOTSTT", "DCTREAS"),
)

# `rtbmi init` proposes for `events` a column whose name, less its punctuation, matches. The likeliest comes first.
_LAST_DOSE_IN_WORDS = [r"EOTDATE", r"(DATE(OF)?)?(LAST|LST)DOSE?(DT|DATE)?", r"(TRT|TREATMENT)(END|STOP)(DT|DATE)?"]
LAST_DOSE_PATTERNS = (r"TRTEDT|TR01EDT", "|".join([*LAST_DOSE_COLUMNS, *_LAST_DOSE_IN_WORDS]))
REASON_PATTERNS = (
    r"DCTREAS|DCT01RS",  # for stopping treatment, which comes before one for leaving the study
    "|".join(_REASON_COLUMNS),
    r".*(REASON|REAS)|REASON.*|DISPOSITION",
)

_DEATH = re.compile(r"\b(death|dead|died|deceased|fatal)\b", re.IGNORECASE)
# The death of a relative is a reason to stop, but it is not the subject's death.
_ANOTHERS = re.compile(r"spouse|wife|husband|partner|family|relative|parent|child|caregiver|carer", re.IGNORECASE)


def says_death(text: str) -> bool:
    return bool(_DEATH.search(text)) and not _ANOTHERS.search(text)


_ONGOING = re.compile(
    r"((subject|patient|treatment|study) )?(is )?(still )?"
    r"(on ?going|continuing|active|in progress|(on|in) (treatment|study|trial|follow ?up))"
    r"( (in|on|at) [a-z ]+| treatment| study)?"
)


def says_ongoing(text: str) -> bool:
    """Tell whether a status or a reason says that the subject is ongoing. An "ongoing adverse event" does not."""
    return bool(_ONGOING.fullmatch(" ".join(re.findall(r"[^\W_]+", match_key(text)))))
