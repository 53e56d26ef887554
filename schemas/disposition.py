"""The usual names of the columns that tell a subject's fate, and the usual words for a death."""

import re

from rtbmi.schemas.periods import for_every_period

DEATH_FLAG = "DTHFL"
DEATH_DATES = ("DTHDT", "DTHDTC")
REASON_COLUMNS = ("DCSREAS", "DCTREAS", "DCDECOD", "DCREASCD", "DSDECOD")
DEATH_COLUMNS = (DEATH_FLAG, *DEATH_DATES, *REASON_COLUMNS)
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

# What `rtbmi init` proposes for `events`: patterns for a whole name, less its punctuation. The likeliest comes first.
_LAST_DOSE_IN_WORDS = [r"EOTDATE", r"(DATE(OF)?)?(LAST|LST)DOSE?(DT|DATE)?", r"(TRT|TREATMENT)(END|STOP)(DT|DATE)?"]
LAST_DOSE_PATTERNS = (r"TRTEDT|TR01EDT", "|".join([*LAST_DOSE_COLUMNS, *_LAST_DOSE_IN_WORDS]))
REASON_PATTERNS = (
    r"DCTREAS|DCT01RS",  # for stopping treatment, which comes before one for leaving the study
    "|".join(REASON_COLUMNS),
    r".*(REASON|REAS)|REASON.*|DISPOSITION",
)

_DEATH = re.compile(r"\b(death|dead|died|deceased|fatal)\b", re.IGNORECASE)
# Of a relative, say, which is a reason to stop but not the subject's death.
_ANOTHERS = re.compile(r"spouse|wife|husband|partner|family|relative|parent|child|caregiver|carer", re.IGNORECASE)


def says_death(text: str) -> bool:
    return bool(_DEATH.search(text)) and not _ANOTHERS.search(text)


_ONGOING = re.compile(
    r"((subject|patient|treatment|study) )?(is )?(still )?"
    r"(on ?going|continuing|active|in progress|(on|in) (treatment|study|trial|follow ?up))"
    r"( (in|on|at) [a-z ]+| treatment| study)?"
)


def says_ongoing(text: str) -> bool:
    """Whether a status or a reason says that the subject is ongoing. An "ongoing adverse event" does not."""
    return bool(_ONGOING.fullmatch(" ".join(re.findall(r"[^\W_]+", text.casefold()))))
