"""Whether the value and the baseline are what they are said to be: one measurement at two times, and not a change.

Each `_refuse_…` function returns whether it found an error. The first error is the only one told.
"""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.sources.adam.baseline.change_signs import CHANGE_NAME, is_named_a_change, kind_of_change, rows_to_compare
from rtbmi.sources.adam.baseline.first_visit import FirstVisit, first_visit
from rtbmi.sources.adam.baseline.values import Baselines
from rtbmi.sources.adam.records.visit_values import has_repeats
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import decimals

SET_BASELINE = "Set columns.baseline to the same measurement's value before treatment."


def check_not_a_change(
    validation: Validation, records: pd.DataFrame, baselines: Baselines, arm_names: pd.Series | None
) -> None:
    """`records` are the observed values."""
    records = records.assign(baseline=records["subject"].map(baselines.by_subject).astype(float))
    is_known = np.isfinite(records["value"]) & np.isfinite(records["baseline"])
    known = records if is_known.all() else records[is_known]
    if known.empty:
        return
    if _refuse_wrong_baseline(validation, known) or _refuse_computed_change(validation, known):
        return

    # The values alone can mislead. So they mostly refuse a column only if its name agrees, and else warn.
    first = None
    if arm_names is not None and not has_repeats(known):
        first = first_visit(validation.selection, known, arm_names)
    if first:
        if _refuse_named_change(validation, first):
            return
        if _refuse_or_warn_if_unlike(validation, first, baselines.rest_on_adsl_alone):
            return
    _check_chg(validation, records)


def _remedy(validation: Validation) -> str:
    if validation.wide:
        setting = "List columns of measured values as `visits`"
    else:
        setting = "Set columns.value to the measured values"
    return (
        f"{setting}. If the data lack them, compute them first: baseline + change, baseline − reduction, "
        "or baseline × (1 + percent change / 100)."
    )


def _refuse_wrong_baseline(validation: Validation, records: pd.DataFrame) -> bool:
    """The baseline given as the value, or the zeros that a change has at baseline given as the baseline."""
    column = validation.columns.value
    if records["value"].nunique() < 2:
        return False
    if (records["value"] == records["baseline"]).all():
        problem = f"{column} is the baseline on every row."
        remedy = "Set columns.value to the values measured at each visit, and columns.baseline to the baselines."
    elif (records["baseline"] == 0).all():
        problem = f"Every baseline is 0, as when {column} holds changes from baseline."
        remedy = f"{_remedy(validation)} Set columns.baseline to the measured baselines."
    else:
        return False
    validation.error(validation.bds, f"column {column}", problem, remedy)
    return True


def _refuse_computed_change(validation: Validation, records: pd.DataFrame) -> bool:
    """Where another column shows it beyond doubt."""
    bds, name = validation.bds, validation.columns.value
    sample = records.iloc[rows_to_compare(len(records))]
    value, baseline = sample["value"].to_numpy(), sample["baseline"].to_numpy()
    for column in bds.frame.columns.drop(name.upper()):
        other = bds.numbers(bds.cells(column, sample.index)).to_numpy()
        kind = kind_of_change(value, other, baseline)
        # Of two columns that add up to the baseline, only their names can tell which is the reduction.
        if kind == "reduction" and column != "AVAL" and not is_named_a_change(bds, name):
            continue
        if kind:
            problem = f"{name} is the {kind} of {column} from baseline, so the baseline would be subtracted twice."
            validation.error(bds, f"column {name}", problem, f'Set columns.value = "{column}".')
            return True

    if not (bds.has("CHG") and baseline.any()):
        return False
    chg = bds.numbers(bds.cells("CHG", sample.index))
    if not np.array_equal(value, chg):
        return False
    because = "" if name.upper() == "CHG" else ", being the same as CHG"
    problem = f"{name} holds changes from baseline{because}. The baseline would be subtracted twice."
    validation.error(bds, f"column {name}", problem, _remedy(validation))
    return True


def _column_and_wording(validation: Validation, first: FirstVisit) -> tuple[str, str]:
    """The column that has these values in the data as given, and how a sentence about it begins."""
    if validation.wide:
        return first.visit, f'Column "{first.visit}"'
    return validation.columns.value, validation.columns.value


def _refuse_named_change(validation: Validation, first: FirstVisit) -> bool:
    """A value or a baseline whose name says that it is a change, and whose values agree."""
    column, wording = _column_and_wording(validation, first)
    far_from_baselines = first.values_are_about_zero or first.distance > 2
    unlike_baselines = first.has_the_other_sign or (far_from_baselines and not first.follows_baseline)
    if is_named_a_change(validation.bds, column) and unlike_baselines:
        problem = f"{wording} holds changes from baseline, so the baseline would be subtracted twice. {first.evidence}"
        remedy = f"{_remedy(validation)} If these are the measured values, rename the column."
        validation.error(validation.bds, f"column {column}", problem, remedy)
        return True

    baseline = validation.columns.baseline
    only_baselines_about_zero = first.baselines_are_about_zero and not first.values_are_about_zero
    if baseline.upper() in ("CHG", "PCHG") or (CHANGE_NAME.search(baseline) and only_baselines_about_zero):
        problem = f"{baseline} holds changes, not baselines. {first.evidence}"
        remedy = f"{SET_BASELINE} If it is that, rename the column."
        validation.error(validation.home_or_bds(baseline), f"column {baseline}", problem, remedy)
        return True
    return False


def _refuse_or_warn_if_unlike(validation: Validation, first: FirstVisit, rest_on_adsl_alone: bool) -> bool:
    """With no name to go by, all that is refused is a baseline in ADSL that is plainly another parameter's."""
    bds, baseline = validation.bds, validation.columns.baseline
    column, wording = _column_and_wording(validation, first)
    unrelated = not first.follows_baseline
    surely_unrelated = unrelated and len(first.value) >= 40

    if first.looks_like_changes:
        problem = f"{wording} looks like changes from baseline, from which the baseline would be subtracted again."
        validation.warn(bds, f"column {column}", f"{problem} {first.evidence}", _remedy(validation))
    elif rest_on_adsl_alone and (first.distance > 2 or surely_unrelated):
        problem = f"{bds.name} has several parameters, and {baseline} does not look like this one's baseline."
        remedy = f"Give each parameter its own baseline, in a column {baseline} of {bds.name}."
        refused = unrelated and first.distance > 3
        report = validation.error if refused else validation.warn
        report(validation.home_or_bds(baseline), f"column {baseline}", f"{problem} {first.evidence}", remedy)
        return refused
    elif surely_unrelated and first.distance > 4:
        problem = f"{wording} and {baseline} do not look like one measurement, even in the control arm."
        remedy = f"{SET_BASELINE} If the values are changes, give the measured ones."
        validation.warn(bds, f"column {column}", f"{problem} {first.evidence}", remedy)
    return False


def _check_chg(validation: Validation, records: pd.DataFrame) -> None:
    bds, column = validation.bds, validation.columns.value
    # CHG belongs to AVAL, so it says nothing of another column beside AVAL.
    is_beside_aval = bds.has("AVAL") and column.upper() not in ("AVAL", "CHG", "PCHG")
    if not bds.has("CHG") or is_beside_aval:
        return
    records = records.assign(change=bds.numbers(bds.cells("CHG", records.index)))
    rounding = _rounding(records["value"].to_numpy(), records["baseline"].to_numpy(), records["change"].to_numpy())
    validation.check(records, rules.change_agrees(bds.name, column, rounding))


def _rounding(value: Floats, baseline: Floats, change: Floats) -> float:
    """How far CHG can be off only because the columns were rounded when they were saved."""
    places = max(decimals(value), decimals(baseline))
    change_places = decimals(change)
    of_change = 0.5 * 10.0**-change_places if change_places < places else 0.0
    of_value_and_baseline = 10.0**-places if places >= 3 else 0.0
    return of_change + of_value_and_baseline
