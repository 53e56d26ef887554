"""A blinded study's subjects get a column of dummy arms, which is then read as any column of arms is."""

from dataclasses import replace

import pandas as pd

from rtbmi.methods.blinded import dummy_arms
from rtbmi.schemas.findings import InputError, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Selection
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names

DUMMY_COLUMN = "DUMMYARM"
FEWEST_IN_A_DUMMY_ARM = 2


class TooEarly(InputError):
    """A blinded study's data are sound, but too few as yet for an analysis. The monitoring goes on without it."""


def with_dummy_arms(validation: Validation) -> Validation:
    """Return the validation with a dummy arm on each row of ADSL, or else of the BDS, if the study is blinded."""
    if not validation.selection.dummy_arms:
        return validation
    table, subject = validation.adsl or validation.bds, validation.columns.subject
    ids = names(table.cells(subject)) if table.has(subject) else pd.Series("", table.frame.index)
    arms = dict(zip(ids.unique(), dummy_arms(ids.unique(), validation.selection.dummy_arms), strict=True))
    frame = table.frame.assign(**{DUMMY_COLUMN: ids.map(arms)})
    table = replace(table, frame=frame, labels={**table.labels, DUMMY_COLUMN: "Dummy Arm, Not the Real One"})
    columns = validation.columns.model_copy(update={"arm": DUMMY_COLUMN})
    if validation.adsl:
        return replace(validation, adsl=table, columns=columns)
    return replace(validation, bds=table, columns=columns)


def stop_if_a_dummy_arm_is_small(selection: Selection, arm_names: pd.Series) -> None:
    sizes = arm_names.map(match_key).value_counts()
    for arm in selection.dummy_arms:
        if sizes.get(match_key(arm), 0) < FEWEST_IN_A_DUMMY_ARM:
            problem = f"Fewer than {FEWEST_IN_A_DUMMY_ARM} of the subjects to analyse have this dummy arm."
            raise TooEarly([refusal(f'arm "{arm}"', problem, "")])
