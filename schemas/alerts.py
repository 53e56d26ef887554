"""These are the occasions on which a refresh can send a notification, as the command line and the flow name them."""

from enum import StrEnum


class Occasion(StrEnum):
    FAILURE = "failure"
    RECOVERY = "recovery"
    NEW_RUN = "new-run"
