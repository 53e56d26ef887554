"""`check_not_a_change` checks that the value and the baseline are one measurement, taken at two times.

The usual slip is to give a change from baseline as the value, from which the baseline would be subtracted again.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.breaches import change_disagrees
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.baseline import Baselines
from rtbmi.sources.adam.records.visit_values import has_repeats, of_its_subject
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import decimals
from rtbmi.sources.table import Table, rows_marked

# --- A column may show that it holds changes by its name, or by being computed from another.

CHANGE_NAME = re.compile(
    r"CHG|CHNG|(?<!EX)CHANGE|CFB|DELTA|REDUCTION|IMPROV|(?<![A-Z])DIFF?(ERENCE)?(?![A-Z])", re.IGNORECASE
)
ROWS_COMPARED = 200  # enough to show that one column is computed from another
FEWEST_SUBJECTS = 8  # for the values alone to show anything


def _is_named_a_change(table: Table, column: str) -> bool:
    label = table.labels.get(column.upper(), "")
    return bool(CHANGE_NAME.search(f"{column} {label}"))


def rows_to_compare(row_count: int) -> slice:
    return slice(None, None, max(1, row_count // ROWS_COMPARED))


def kind_of_change(change: Floats, value: Floats, baseline: Floats) -> str:
    """Return the kind of change of `value` from `baseline` that `change` is, to its rounding, or "" if it is none."""
    known = np.isfinite(change) & np.isfinite(value) & np.isfinite(baseline) & (baseline != 0)
    change, value, baseline = change[known], value[known], baseline[known]
    if len(change) < FEWEST_SUBJECTS or len(np.unique(change)) < 3:
        return ""
    half_a_digit = 0.51 * 10.0 ** -decimals(change)
    tolerance = min(half_a_digit, 0.2 * change.std()) + 0.01 * change.std()

    def share_equal_to(other: Floats) -> float:
        return float((np.abs(other - change) <= tolerance).mean())

    if share_equal_to(value) > 0.5:  # a copy of the values, whose baselines are too small to tell
        return ""
    kinds = {
        "change": value - baseline,
        "percent change": 100 * (value - baseline) / baseline,
        "percent reduction": 100 * (baseline - value) / baseline,
        "relative change": (value - baseline) / baseline,
        "ratio": value / baseline,
    }
    # Each of two columns is the baseline less the other. The reduction is the one that goes below 0.
    scale_is_positive = (baseline > 0).all() and (value >= 0).all()
    goes_below_zero = (change < 0).mean() >= 0.05
    if scale_is_positive and goes_below_zero and np.median(kinds["ratio"]) > 0.5:
        kinds["reduction"] = baseline - value
    for kind, exact in kinds.items():
        if share_equal_to(exact) >= 0.95:
            return kind
    return ""


# --- It may also show it by its values. The earliest, and above all the control arm's, should be like the baselines.


@dataclass(frozen=True)
class _FirstVisit:
    visit: str
    baseline: Floats
    value: Floats
    control: Floats  # the control arm's values
    correlation: float  # of value and baseline, within arms
    t: float  # for a test of that correlation; see `_first_visit`

    @property
    def evidence(self) -> str:
        return (
            f'At "{self.visit}" the values run from {self.value.min():.4g} to {self.value.max():.4g}, '
            f"and the baselines from {self.baseline.min():.4g} to {self.baseline.max():.4g}. "
            f"They correlate at {self.correlation:.2f}."
        )

    @property
    def follows_baseline(self) -> bool:
        """Return whether the values rise with their baselines. Measured values do, at any effect; changes do not."""
        return self.correlation > 0.3 or self.t > 3

    @property
    def distance(self) -> float:
        """Return the gap between the medians of the baselines and of the control arm's values, over the larger SD."""
        gap = np.abs(np.median(self.control) - np.median(self.baseline))
        return float(gap / max(self.baseline.std(), self.control.std()))

    @property
    def has_the_other_sign(self) -> bool:
        """Return whether the baselines are on one side of 0, and many of the control arm's values on the other."""
        side = np.sign(np.median(self.baseline))
        baseline_is_across = self.baseline * side < 0
        control_is_across = self.control * side < 0
        many_controls = control_is_across.sum() >= 2 and control_is_across.mean() >= 0.1
        return bool(baseline_is_across.mean() <= 0.02 and many_controls)

    @property
    def looks_like_changes(self) -> bool:
        """Tell whether the values at the first visit behave as changes from baseline would."""
        # Changes fall as the baseline rises, by regression to the mean. Unrelated values do so in 1 trial of 500.
        if self.t < -3:
            return True
        sd_ratio = self.value.std() / self.baseline.std()
        baseline_sds_from_zero = np.abs(np.median(self.baseline)) / self.baseline.std()
        if not self.has_the_other_sign:
            # About 0, the changes in a steady outcome are much smaller than its values.
            both_about_zero = baseline_sds_from_zero < 1 and self.value.min() < 0 < self.value.max()
            return bool(both_about_zero and sd_ratio < 0.6 and self.correlation < 0.1)

        # An outcome centred on 0 crosses it too, if subjects were enrolled for being on one side.
        if self.follows_baseline:
            # So does a reduction, which is a change with its sign reversed.
            evenly_across = 0.3 <= (self.control < 0).mean() <= 0.7
            similar_spread = 1 / 3 < sd_ratio < 3
            return bool(baseline_sds_from_zero > 4 and (evenly_across or not similar_spread))
        highest_correlation = self.correlation + 2 / np.sqrt(len(self.value))
        steepest_slope = highest_correlation * sd_ratio
        return bool(baseline_sds_from_zero > 5 or steepest_slope < 0.4 or sd_ratio > 3)


def _first_visit(validation: Validation, records: pd.DataFrame, arm_names: pd.Series) -> _FirstVisit | None:
    """Return the earliest visit with at least half as many values as any, or None if they are too few or too alike.

    The `records` have a `baseline` and a `value`. With each arm's means taken out, r is Pearson's correlation of the
    two. For n subjects in A arms it is tested as any partial correlation is, by t = r √((n − A − 1) / (1 − r²)).
    """
    counts = np.bincount(records["k"].to_numpy())
    k = np.flatnonzero(counts >= counts.max() / 2)[0]
    at_visit = records["k"].to_numpy() == k
    baseline, value = records["baseline"].to_numpy()[at_visit], records["value"].to_numpy()[at_visit]
    arm, arms = pd.factorize(of_its_subject(arm_names, records)[at_visit], use_na_sentinel=False)
    reference = match_key(validation.selection.reference)
    in_control = np.array([match_key("" if pd.isna(name) else name) == reference for name in arms])[arm]
    degrees_of_freedom = len(value) - len(arms) - 1
    if len(value) < FEWEST_SUBJECTS or degrees_of_freedom < 3 or not in_control.any():
        return None

    within_arm = []
    for column in (baseline, value):
        arm_means = np.bincount(arm, weights=column) / np.bincount(arm)
        within_arm.append(column - arm_means[arm])
        if within_arm[-1].std(ddof=1) <= 1e-9 * np.abs(column).max():  # it is constant within each arm
            return None
    r = float(np.corrcoef(within_arm)[0, 1])
    t = r * np.sqrt(degrees_of_freedom / max(1 - r**2, 1e-12))
    return _FirstVisit(validation.selection.visits[k], baseline, value, value[in_control], r, t)


def _is_about_zero(values: Floats, others: Floats) -> bool:
    cross_zero = values.min() < 0 < values.max()
    much_nearer_than_others = np.abs(np.median(values)) < np.abs(np.median(others)) / 2
    return bool(cross_zero or much_nearer_than_others)


# --- The checks. Each `_refuse_…` function returns whether it found an error, and only the first error is reported.

SET_BASELINE = "Set columns.baseline to the same measurement's value before treatment."


def check_not_a_change(
    validation: Validation, records: pd.DataFrame, baselines: Baselines, arm_names: pd.Series | None
) -> None:
    """Report a value or a baseline that is, or looks like, a change. `records` are those of the observed values."""
    records = records.assign(baseline=of_its_subject(baselines.by_subject, records))
    known = rows_marked(records, np.isfinite(records["value"].to_numpy()) & np.isfinite(records["baseline"].to_numpy()))
    if known.empty:
        return
    bds, column = validation.bds, validation.columns.value
    value, baseline = known["value"].to_numpy(), known["baseline"].to_numpy()
    values_vary = value.min() < value.max()
    if values_vary and (value == baseline).all():
        remedy = "Set columns.value to the values measured at each visit, and columns.baseline to the baselines."
        validation.error(bds, f"column {column}", f"{column} is the baseline on every row.", remedy)
    elif values_vary and (baseline == 0).all():
        remedy = f"{_remedy(validation)} Set columns.baseline to the measured baselines."
        problem = f"Every baseline is 0, as when {column} holds changes from baseline."
        validation.error(bds, f"column {column}", problem, remedy)
    elif not _refuse_computed_change(validation, known):
        first = None if arm_names is None or has_repeats(known) else _first_visit(validation, known, arm_names)
        if not (first and _refuse_or_warn_by_values(validation, first, baselines.rest_on_adsl_alone)):
            _check_chg(validation, records)


def _remedy(validation: Validation) -> str:
    setting = "Set columns.value to the measured values"
    if validation.wide:
        setting = "List columns of measured values as `visits`"
    return (
        f"{setting}. If the data lack them, compute them first: baseline + change, baseline − reduction, "
        "or baseline × (1 + percent change / 100)."
    )


def _refuse_computed_change(validation: Validation, records: pd.DataFrame) -> bool:
    """Refuse a value that another column shows beyond doubt to be a change from baseline."""
    bds, name = validation.bds, validation.columns.value
    compared = rows_to_compare(len(records))
    value, baseline = records["value"].to_numpy()[compared], records["baseline"].to_numpy()[compared]
    sample = bds.frame.loc[records.index[compared]]
    for column, cells in sample.items():
        kind = "" if column == name.upper() else kind_of_change(value, bds.numbers(cells).to_numpy(), baseline)
        # Of two columns that add up to the baseline, only their names can tell which is the reduction.
        if kind and (kind != "reduction" or column == "AVAL" or _is_named_a_change(bds, name)):
            problem = f"{name} is the {kind} of {column} from baseline, so the baseline would be subtracted twice."
            validation.error(bds, f"column {name}", problem, f'Set columns.value = "{column}".')
            return True

    chg = bds.numbers(sample["CHG"]) if bds.has("CHG") else ()
    if not (baseline.any() and np.array_equal(value, chg)):
        return False
    because = "" if name.upper() == "CHG" else ", being the same as CHG"
    problem = f"{name} holds changes from baseline{because}. The baseline would be subtracted twice."
    validation.error(bds, f"column {name}", problem, _remedy(validation))
    return True


def _refuse_or_warn_by_values(validation: Validation, first: _FirstVisit, rest_on_adsl_alone: bool) -> bool:
    """Report values that are unlike their baselines.

    The values alone can mislead. So a column is refused only if its name also says that it is a change, or if it is a
    baseline in ADSL that is plainly another parameter's. Anything else is a warning.
    """
    bds, baseline = validation.bds, validation.columns.baseline
    column = first.visit if validation.wide else validation.columns.value  # as in the user's file
    wording = f'Column "{column}"' if validation.wide else column
    of_value, of_baseline = (bds, f"column {column}"), (validation.home_or_bds(baseline), f"column {baseline}")
    unrelated = not first.follows_baseline
    surely_unrelated = unrelated and len(first.value) >= 40
    values_about_zero = _is_about_zero(first.value, first.baseline)
    only_baselines_about_zero = _is_about_zero(first.baseline, first.value) and not values_about_zero
    unlike_baselines = first.has_the_other_sign or (unrelated and (values_about_zero or first.distance > 2))

    if _is_named_a_change(bds, column) and unlike_baselines:
        problem = f"{wording} holds changes from baseline, so the baseline would be subtracted twice. {first.evidence}"
        remedy = f"{_remedy(validation)} If these are the measured values, rename the column."
        validation.error(*of_value, problem, remedy)
        return True
    if baseline.upper() in ("CHG", "PCHG") or (CHANGE_NAME.search(baseline) and only_baselines_about_zero):
        problem = f"{baseline} holds changes, not baselines. {first.evidence}"
        validation.error(*of_baseline, problem, f"{SET_BASELINE} If it is that, rename the column.")
        return True

    if first.looks_like_changes:
        problem = f"{wording} looks like changes from baseline, from which the baseline would be subtracted again."
        validation.warn(*of_value, f"{problem} {first.evidence}", _remedy(validation))
    elif rest_on_adsl_alone and (first.distance > 2 or surely_unrelated):
        problem = f"{bds.name} has several parameters, and {baseline} does not look like this one's baseline."
        remedy = f"Give each parameter its own baseline, in a column {baseline} of {bds.name}."
        refused = unrelated and first.distance > 3
        report = validation.error if refused else validation.warn
        report(*of_baseline, f"{problem} {first.evidence}", remedy)
        return refused
    elif surely_unrelated and first.distance > 4:
        problem = f"{wording} and {baseline} do not look like one measurement, even in the control arm."
        remedy = f"{SET_BASELINE} If the values are changes, give the measured ones."
        validation.warn(*of_value, f"{problem} {first.evidence}", remedy)
    return False


def _check_chg(validation: Validation, records: pd.DataFrame) -> None:
    bds, column = validation.bds, validation.columns.value
    # CHG belongs to AVAL, so it says nothing of another column beside AVAL.
    is_beside_aval = bds.has("AVAL") and column.upper() not in ("AVAL", "CHG", "PCHG")
    if not bds.has("CHG") or is_beside_aval:
        return
    records = records.assign(change=bds.numbers(bds.cells("CHG", records.index)))
    # CHG may be this far from value − baseline only because the columns were rounded when they were saved.
    places = max(decimals(records["value"].to_numpy()), decimals(records["baseline"].to_numpy()))
    change_places = decimals(records["change"].to_numpy())
    rounding = 0.5 * 10.0**-change_places if change_places < places else 0.0
    rounding += 10.0**-places if places >= 3 else 0.0
    by_role = {"AVAL": records["value"], "BASE": records["baseline"], "CHG": records["change"], "rounding": rounding}
    validation.check(bds, "CHG", records.assign(value=records["change"]), BDS.columns["CHG"])
    validation.check_across(bds, "CHG", records, by_role, change_disagrees(column))
