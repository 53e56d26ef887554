"""These functions check that each value and its baseline are of one series, such as one timepoint or one eye.

An average less the baseline of a single timepoint, for example, is not a change from baseline.
"""

import re

import numpy as np
import pandas as pd

from rtbmi.schemas.adam_names import SIDES
from rtbmi.schemas.bds import SUMMARY_DTYPES
from rtbmi.schemas.breaches import place
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.baseline import at_baseline
from rtbmi.sources.adam.records.visit_values import SeriesColumn, with_a_value
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import each_distinct, names

MOST = 0.5  # of the values
BEFORE_DOSING = re.compile(r"\b(pre|before|prior|trough)", re.IGNORECASE)


def visit_with_own_baselines(validation: Validation, series: list[SeriesColumn]) -> str:
    """Return the visit "Baseline" if the series analysed has values there, and only others have BASE or ABLFL.

    Otherwise return "". At a visit of another name, such as "Day 1", some timepoints may be after the first dose.
    """
    bds, columns = validation.bds, validation.columns
    if columns.baseline.upper() != "BASE" or validation.home_of("Baseline") or _baseline_is_in_adsl(validation):
        return ""
    for each in series:
        column, records, values = each.name, each.records, each.analysed
        declared = _declared_baselines(validation, records, "")
        foreign, at_visit = _of_parallel(declared, records), _at_visit_called_baseline(validation, records)
        lacks_its_own = ~_has_own(values, declared) & values["subject"].isin(foreign["subject"])
        if lacks_its_own.mean() > MOST and _has_own(values, at_visit[at_visit["series"] != ""]).mean() > MOST:
            visit = str(names(bds.cells(columns.visit, at_visit.index[:1])).iloc[0])
            problem = (
                f"The values analysed are of {_described(column, values[lacks_its_own].iloc[0])}, and the baselines "
                f"that the data give are of {_described(column, foreign.iloc[0])}. Those are not used."
            )
            validation.warn(bds, f"column {column}", problem, f'To confirm this, set columns.baseline = "{visit}".')
            return visit
    return ""


def check_same_series(
    validation: Validation, series: list[SeriesColumn], baseline: pd.Series, baseline_visit: str
) -> None:
    """Refuse a baseline from the other side of the body, and one timepoint's baseline for averages that have none.

    Any other baseline from another series is a warning, since the plan may ask for it.
    """
    if _baseline_is_in_adsl(validation):
        return
    for each in series:
        column, records, values = each.name, each.records, each.analysed
        sources = _holding(_declared_baselines(validation, records, baseline_visit), baseline)
        foreign = sources if column in SIDES else _of_parallel(sources, records)
        mixed = values[~_has_own(values, sources) & values["subject"].isin(foreign["subject"])]

        # The baseline column may be on every row, and yet be copied from another series.
        at_visit = _at_visit_called_baseline(validation, records)
        holding = _holding(at_visit, baseline)
        copied_from = _of_parallel(holding, records)
        is_copied = _has_own(values, at_visit) & ~_has_own(values, holding)
        is_copied &= values["subject"].isin(copied_from["subject"])
        averages_have_none = (mixed["series"] == mixed["dtype"]).sum() > MOST * len(values)
        if is_copied.mean() > MOST:
            mixed, foreign = values[is_copied], copied_from
        if mixed.empty:
            continue

        first = mixed.iloc[0]
        source = foreign[foreign["subject"] == first["subject"]].iloc[0]
        problem = (
            f"The value is of {_described(column, first)}, but its baseline is of {_described(column, source)}, "
            f"in row {source.name}. Such values: {len(mixed)}, of {mixed['subject'].nunique()} subjects."
        )
        remedy = (
            f"Choose one {column} with `where`, and give it its own baseline; "
            "or set columns.baseline to the visit at which it was measured before treatment."
        )
        if column in SIDES or averages_have_none:
            validation.error(validation.bds, place(mixed[:1]), problem, remedy)
        else:
            caution = "baseline of another series" if len(mixed) > MOST * len(values) else ""
            validation.warn(validation.bds, place(mixed[:1]), problem, remedy, caution)
        return


def warn_of_averages_less_one_measurement(
    validation: Validation,
    records: pd.DataFrame,
    analysed: pd.DataFrame,
    series: list[SeriesColumn],
    baseline: pd.Series,
) -> None:
    """Warn if averages are analysed, and the baselines are single measurements though there is an average of those.

    This is for data in which no known column tells an average's measurements apart. `check_same_series` has the rest.
    """
    if not analysed["dtype"].isin(SUMMARY_DTYPES).mean() > MOST or _baseline_is_in_adsl(validation):
        return
    if any(each.analysed["series"].isin(SUMMARY_DTYPES).any() for each in series):
        return
    at_visit = _at_visit_called_baseline(validation, records)
    holding = _holding(at_visit, baseline)
    averages = at_visit[at_visit["dtype"].isin(SUMMARY_DTYPES)]
    has_the_average = averages["subject"].isin(holding["subject"][holding["dtype"].isin(SUMMARY_DTYPES)])
    passed_over = averages[averages["subject"].isin(holding["subject"]) & ~has_the_average]
    if passed_over["subject"].nunique() > MOST * len(baseline):
        visit = names(validation.bds.cells(validation.columns.visit, passed_over.index)).iloc[0]
        problem = (
            f'The values are of DTYPE "{passed_over["dtype"].iloc[0]}", but the baseline is a single measurement, and '
            f"not this row's summary of them. Subjects affected: {passed_over['subject'].nunique()}."
        )
        remedy = f'Unless the plan asks for that, set columns.baseline = "{visit}".'
        validation.warn(validation.bds, place(passed_over[:1]), problem, remedy, "baseline of another series")


def _described(column: str, record: pd.Series) -> str:
    return f'{"DTYPE" if record["series"] == record["dtype"] else column} "{record["series"]}"'


def _baseline_is_in_adsl(validation: Validation) -> bool:
    column = validation.columns.baseline
    return validation.home_of(column) is not None and not validation.bds.has(column)


def _declared_baselines(validation: Validation, records: pd.DataFrame, baseline_visit: str) -> pd.DataFrame:
    """Return the baseline rows and the rows that have the baseline column, each with that baseline as `value`."""
    bds, column = validation.bds, validation.columns.baseline
    declared = records.loc[at_baseline(validation, records.index, baseline_visit)]
    if bds.has(column):
        in_column = records.assign(value=bds.numbers(bds.cells(column, records.index)))
        declared = pd.concat([declared, in_column])
    declared = declared[declared["value"].abs() < np.inf]
    return declared[~declared.index.duplicated()]


def _at_visit_called_baseline(validation: Validation, records: pd.DataFrame) -> pd.DataFrame:
    visit = each_distinct(validation.bds.cells(validation.columns.visit, records.index), match_key)
    has_value = records["value"].abs() < np.inf
    return records[(visit == match_key("Baseline")) & (records["k"] < 0) & has_value]


def _holding(baselines: pd.DataFrame, baseline: pd.Series) -> pd.DataFrame:
    """Return the rows whose value is the baseline that their subject has been given."""
    given = baselines["subject"].map(baseline).astype(float)
    return baselines[(baselines["value"] - given).abs() <= 1e-9 * given.abs()]


def _of_parallel(baselines: pd.DataFrame, records: pd.DataFrame) -> pd.DataFrame:
    """Return the baselines whose series is an outcome of its own, and so cannot serve another.

    A series that ends at baseline, or that is measured before dosing, may be the baseline of every other.
    """
    at_listed_visits = with_a_value(records)["series"].unique()
    outcomes = [series for series in at_listed_visits if series and not BEFORE_DOSING.search(series)]
    return baselines[baselines["series"].isin(outcomes)]


def _has_own(values: pd.DataFrame, baselines: pd.DataFrame) -> pd.Series:
    """Mark the values whose subject has one of these baselines in their series. An unnamed series matches any."""
    keys = ["subject", "series"]
    own = pd.MultiIndex.from_frame(values[keys]).isin(pd.MultiIndex.from_frame(baselines[keys]))
    return (values["series"] == "") | values["subject"].isin(baselines["subject"][baselines["series"] == ""]) | own
