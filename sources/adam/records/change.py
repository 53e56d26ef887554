"""Whether the value and the baseline are what they are said to be: one measurement at two times, and not a change."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.records.baseline import rests_on_adsl_alone
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import decimals, each_distinct
from rtbmi.sources.table import Table

CHANGE_NAME = re.compile(
    r"CHG|CHNG|(?<!EX)CHANGE|CFB|DELTA|REDUCTION|IMPROV|(?<![A-Z])DIFF?(ERENCE)?(?![A-Z])", re.IGNORECASE
)
ROWS_COMPARED = 200  # enough to show that one column is computed from another
FEWEST_SUBJECTS = 8  # for the values alone to show anything


def check_change(review: Review, records: pd.DataFrame, baseline: pd.Series, arm: pd.Series | None) -> None:
    """`records` are the observed values."""
    records = records.assign(baseline=records["subject"].map(baseline).astype(float))
    finite = np.isfinite(records["value"]) & np.isfinite(records["baseline"])
    known = records if finite.all() else records[finite]
    if len(known) and (_is_baseline(review, known) or _is_computed_change(review, known)):
        return
    if len(known) and arm is not None and not known["slot"].duplicated().any() and _is_unlike(review, known, arm):
        return
    _check_chg(review, records)


def _remedy(review: Review) -> str:
    where = "List columns of measured values as `visits`" if review.wide else "Set columns.value to the measured values"
    return (
        f"{where}. If the data lack them, compute them first: baseline + change, baseline − reduction, "
        "or baseline × (1 + percent change / 100)."
    )


def _is_baseline(review: Review, records: pd.DataFrame) -> bool:
    """The baseline given as the value, or the zeros that a change has at baseline given as the baseline."""
    bds, columns = review.bds, review.columns
    if records["value"].nunique() < 2:
        return False
    if (records["value"] == records["baseline"]).all():
        problem = f"{columns.value} is the baseline on every row."
        remedy = "Set columns.value to the values measured at each visit, and columns.baseline to the baselines."
    elif (records["baseline"] == 0).all():
        problem = f"Every baseline is 0, as when {columns.value} holds changes from baseline."
        remedy = f"{_remedy(review)} Set columns.baseline to the measured baselines."
    else:
        return False
    review.error(bds, f"column {columns.value}", problem, remedy)
    return True


def change_from(change: Floats, value: Floats, baseline: Floats) -> str:
    """What kind of change of `value` from `baseline` the first column is, to its rounding. Empty if it is none."""
    known = np.isfinite(change) & np.isfinite(value) & np.isfinite(baseline) & (baseline != 0)
    change, value, baseline = change[known], value[known], baseline[known]
    if len(change) < FEWEST_SUBJECTS or len(np.unique(change)) < 3:
        return ""
    kinds = {
        "change": value - baseline,
        "percent change": 100 * (value - baseline) / baseline,
        "percent reduction": 100 * (baseline - value) / baseline,
        "relative change": (value - baseline) / baseline,
        "ratio": value / baseline,
    }
    rounding = min(0.51 * 10.0 ** -decimals(change), 0.2 * change.std()) + 0.01 * change.std()

    def share_equal_to(other: Floats) -> float:
        return float((np.abs(other - change) <= rounding).mean())

    if share_equal_to(value) > 0.5:  # a copy of the values, whose baselines are too small to tell
        return ""
    # Each of two columns is the baseline less the other. The reduction is the one that goes below 0.
    if (
        (baseline > 0).all()
        and (value >= 0).all()
        and (change < 0).mean() >= 0.05
        and np.median(value / baseline) > 0.5
    ):
        kinds["reduction"] = baseline - value
    return next((kind for kind, exact in kinds.items() if share_equal_to(exact) >= 0.95), "")


def _is_computed_change(review: Review, records: pd.DataFrame) -> bool:
    """Where another column shows it beyond doubt."""
    bds, name = review.bds, review.columns.value
    some = records.iloc[:: max(1, len(records) // ROWS_COMPARED)]
    value, baseline = some["value"].to_numpy(), some["baseline"].to_numpy()
    for column in bds.frame.columns.drop(name.upper()):
        kind = change_from(value, bds.numbers(bds.cells(column, some.index)).to_numpy(), baseline)
        # Of two columns that add up to the baseline, only their names can tell which is the reduction.
        if kind == "reduction" and column != "AVAL" and not _is_named_a_change(bds, name):
            continue
        if kind:
            problem = f"{name} is the {kind} of {column} from baseline, so the baseline would be subtracted twice."
            review.error(bds, f"column {name}", problem, f'Set columns.value = "{column}".')
            return True
    is_chg = bds.has("CHG") and np.array_equal(value, bds.numbers(bds.cells("CHG", some.index))) and baseline.any()
    if is_chg:
        problem = f"{name} holds changes from baseline{'' if name.upper() == 'CHG' else ', being the same as CHG'}."
        review.error(bds, f"column {name}", f"{problem} The baseline would be subtracted twice.", _remedy(review))
    return bool(is_chg)


@dataclass(frozen=True)
class _FirstVisit:
    """The values that should be most like the baselines: the earliest, and above all the control arm's."""

    visit: str
    baseline: Floats
    value: Floats
    control: Floats
    correlation: float  # of value and baseline, within arms
    t: float  # its test statistic

    @property
    def follows_baseline(self) -> bool:
        """Measured values rise with their baselines, however large the effect. Changes do not."""
        return self.correlation > 0.3 or self.t > 3

    @property
    def has_the_other_sign(self) -> bool:
        """The baselines are on one side of 0, and many of the control arm's values are on the other."""
        side = np.sign(np.median(self.baseline))
        across = self.control * side < 0
        return bool((self.baseline * side < 0).mean() <= 0.02 and across.sum() >= 2 and across.mean() >= 0.1)

    @property
    def looks_like_changes(self) -> bool:
        # Changes fall as the baseline rises, by regression to the mean. Unrelated values do so in 1 trial of 500.
        if self.t < -3:
            return True
        spread = self.value.std() / self.baseline.std()
        from_zero = np.abs(np.median(self.baseline)) / self.baseline.std()
        if not self.has_the_other_sign:
            # About 0, the changes in a steady outcome are much smaller than its values.
            about_zero = from_zero < 1 and self.value.min() < 0 < self.value.max()
            return bool(about_zero and spread < 0.6 and self.correlation < 0.1)
        # An outcome centred on 0 crosses it too, if subjects were enrolled for being on one side.
        steepest_slope = (self.correlation + 2 / np.sqrt(len(self.value))) * spread
        if self.follows_baseline:
            # So does a reduction, which is a change with its sign reversed.
            evenly_across = 0.3 <= (self.control < 0).mean() <= 0.7
            return bool(from_zero > 4 and (evenly_across or not 1 / 3 < spread < 3))
        return bool(from_zero > 5 or steepest_slope < 0.4 or spread > 3)

    @property
    def distance(self) -> float:
        """From the baselines to the control arm's values, in SDs."""
        spread = max(self.baseline.std(), self.control.std())
        return float(np.abs(np.median(self.control) - np.median(self.baseline)) / spread)


def _first_visit(review: Review, records: pd.DataFrame, arm: pd.Series) -> _FirstVisit | None:
    counts = records["k"].value_counts()
    k = counts.index[counts >= counts.max() / 2].min()
    first = records[records["k"] == k]
    arms, pair = first["subject"].map(arm).fillna(""), first[["baseline", "value"]]
    centred = pair - pair.groupby(arms).transform("mean")
    control = first["value"][each_distinct(arms, match_key) == match_key(review.selection.reference)]
    degrees = len(first) - arms.nunique() - 1
    if len(first) < FEWEST_SUBJECTS or degrees < 3 or control.empty or (centred.std() <= 1e-9 * pair.abs().max()).any():
        return None
    r = float(centred["baseline"].corr(centred["value"]))
    t = r * np.sqrt(degrees / max(1 - r**2, 1e-12))
    baseline, value = pair.to_numpy().T
    return _FirstVisit(review.selection.visits[k], baseline, value, control.to_numpy(), r, t)


def _is_named_a_change(table: Table, column: str) -> bool:
    return bool(CHANGE_NAME.search(f"{column} {table.labels.get(column.upper(), '')}"))


def _is_about_zero(values: Floats, others: Floats) -> bool:
    return bool(values.min() < 0 < values.max() or np.abs(np.median(values)) < np.abs(np.median(others)) / 2)


def _is_unlike(review: Review, records: pd.DataFrame, arm: pd.Series) -> bool:
    """From the values alone, which can mislead. So they refuse a column only if its name agrees, and else warn.

    Returns whether it was refused.
    """
    first = _first_visit(review, records, arm)
    if first is None:
        return False
    bds, value, baseline = review.bds, review.columns.value, review.columns.baseline
    evidence = (
        f'At "{first.visit}" the values run from {first.value.min():.4g} to {first.value.max():.4g}, and the baselines '
        f"from {first.baseline.min():.4g} to {first.baseline.max():.4g}. They correlate at {first.correlation:.2f}."
    )
    named = _is_named_a_change(bds, first.visit if review.wide else value)
    what = f'Column "{first.visit}"' if review.wide else value
    place = f"column {first.visit if review.wide else value}"
    home = review.home_of(baseline) or bds
    baseline_remedy = "Set columns.baseline to the same measurement's value before treatment."

    unrelated = not first.follows_baseline
    apart = _is_about_zero(first.value, first.baseline) or first.distance > 2
    if named and (first.has_the_other_sign or (unrelated and apart)):
        problem = f"{what} holds changes from baseline, so the baseline would be subtracted twice. {evidence}"
        review.error(bds, place, problem, f"{_remedy(review)} If these are the measured values, rename the column.")
        return True
    only_baseline_about_zero = _is_about_zero(first.baseline, first.value) > _is_about_zero(first.value, first.baseline)
    if baseline.upper() in ("CHG", "PCHG") or (CHANGE_NAME.search(baseline) and only_baseline_about_zero):
        problem = f"{baseline} holds changes, not baselines. {evidence}"
        review.error(home, f"column {baseline}", problem, f"{baseline_remedy} If it is that, rename the column.")
        return True

    if first.looks_like_changes:
        problem = f"{what} looks like changes from baseline, from which the baseline would be subtracted again."
        review.warn(bds, place, f"{problem} {evidence}", _remedy(review))
    elif rests_on_adsl_alone(review) and (first.distance > 2 or (unrelated and len(first.value) >= 40)):
        problem = f"{bds.name} has several parameters, and {baseline} does not look like this one's baseline."
        refused = unrelated and first.distance > 3
        remedy = f"Give each parameter its own baseline, in a column {baseline} of {bds.name}."
        (review.error if refused else review.warn)(home, f"column {baseline}", f"{problem} {evidence}", remedy)
        return refused
    elif unrelated and first.distance > 4 and len(first.value) >= 40:
        problem = f"{what} and {baseline} do not look like one measurement, even in the control arm. {evidence}"
        review.warn(bds, place, problem, f"{baseline_remedy} If the values are changes, give the measured ones.")
    return False


def _check_chg(review: Review, records: pd.DataFrame) -> None:
    bds, value = review.bds, review.columns.value
    # CHG belongs to AVAL, so it says nothing of another column beside AVAL.
    if not bds.has("CHG") or (bds.has("AVAL") and value.upper() not in ("AVAL", "CHG", "PCHG")):
        return
    records = records.assign(change=bds.numbers(bds.cells("CHG", records.index)))
    rounding = _rounding(*(records[column].to_numpy() for column in ("value", "baseline", "change")))
    review.check(records, rules.change_agrees(bds.name, value, rounding))


def _rounding(value: Floats, baseline: Floats, change: Floats) -> float:
    """How far CHG can be off only because the columns were rounded when they were saved."""
    places = max(decimals(value), decimals(baseline))
    coarser = 0.5 * 10.0 ** -decimals(change) if decimals(change) < places else 0.0
    return coarser + (10.0**-places if places >= 3 else 0.0)
