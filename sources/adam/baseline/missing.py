"""Subjects who have no baseline: an error, unless the study leaves them out."""

import pandas as pd

from rtbmi.schemas.findings import InputError
from rtbmi.sources.adam.baseline.agreement import adsl_baseline_column
from rtbmi.sources.adam.subjects.subject_level import check_none_missing
from rtbmi.sources.adam.validation import Validation

NO_BASELINE = "No baseline value"


def settle_missing_baselines(validation: Validation, baseline: pd.Series) -> pd.Series:
    """The baselines of the subjects who stay in."""
    bds, adsl, column = validation.bds, validation.adsl, validation.columns.baseline
    missing_count = baseline.isna().sum()
    if missing_count == 0:
        return baseline
    if missing_count == len(baseline):
        remedy = (
            "Set columns.baseline to the column or the visit that has the baselines, and columns.value to a column "
            "of measured values, not of changes."
        )
        validation.error(validation.home_or_bds(column), f"column {column}", "No subject has a baseline.", remedy)
        raise InputError(validation.findings)

    in_adsl = adsl_baseline_column(adsl, validation.adsl_ids, baseline) if adsl else ""
    if adsl and in_adsl:
        remedy = (
            f"{in_adsl} in {adsl.name} has these baselines, and some that are missing here. "
            f'Set columns.baseline = "{in_adsl}".'
        )
    else:
        remedy = 'Supply it, or set missing_baseline = "exclude" to leave such subjects out.'
    if validation.selection.missing_baseline != "exclude":
        check_none_missing(validation, column, baseline, "The baseline is missing.", remedy)
        return baseline

    if in_adsl:
        problem = f"{missing_count} subjects are left out for want of a baseline."
        validation.warn(bds, f"column {column}", problem, remedy)
    validation.count(bds, "subjects", NO_BASELINE, missing_count)
    return baseline.dropna()
