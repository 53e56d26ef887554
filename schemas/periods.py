"""ADaM's names for the periods of a trial, such as those of a crossover or an open-label extension.

ADSL has a column for each period, with the period's number in its name: TR02EDT is the last dose in period 2, where
TRTEDT is the last dose of the whole trial. A BDS gives each row's period in APERIOD. The names are those of
the ADaM Implementation Guide.
"""

from rtbmi.schemas import limits

PERIOD_NUMBERS = ("APERIOD", "APERIODC", "PERIOD")  # the first is ADaM's number, and the second its label
EVERY_PERIOD = range(1, limits.PERIODS + 1)

# By the name of a column that is of no particular period, the name of its like for period xx.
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
    """Returns 2 for TR02EDT, and 0 for a column that is of no particular period."""
    return _GENERAL_NAME_AND_PERIOD.get(column.upper(), ("", 0))[1]


def general_name(column: str) -> str:
    """Returns TRTEDT for TR02EDT. Any other name is only put in upper case."""
    return _GENERAL_NAME_AND_PERIOD.get(column.upper(), (column.upper(), 0))[0]


def for_period(column: str, period: int) -> str:
    """Returns ADaM's name for the column in a period, such as TR02EDT for TRTEDT or TR01EDT. It may have none."""
    pattern = _FOR_PERIOD_XX.get(general_name(column), "") if period in EVERY_PERIOD else ""
    return pattern.replace("xx", f"{period:02}")


def for_every_period(*columns: str) -> tuple[str, ...]:
    return tuple(for_period(column, period) for column in columns for period in EVERY_PERIOD)
