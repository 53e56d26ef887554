"""`read_baselines` finds each subject's baseline value, in the rows that `find_baseline_rows` has picked out.

A baseline may be in a column of the BDS, on a row of its own, or in ADSL. A subject who has none is an error, unless
the study file leaves such subjects out, gives them the mean, or says that the outcome has no baseline.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rtbmi.schemas.adam_names import SERIES
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.breaches import place
from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.columns import IF_NO_BASELINE
from rtbmi.sources.adam.records.candidates import Candidates
from rtbmi.sources.adam.records.visit_values import SeriesColumn, in_analysed_series, of_its_subject, without_summarised
from rtbmi.sources.adam.records.where import FLAG_KEYS
from rtbmi.sources.adam.subjects.subject_level import (
    check_none_missing,
    checked_values,
    first_of_each,
    flag_values,
    rows_of,
)
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import decimals, each_distinct, names
from rtbmi.sources.table import Table


@dataclass(frozen=True)
class BaselineRows:
    """These are the sets of BDS rows in which a baseline may be looked for."""

    every: pd.Index  # of the parameter, in the population
    chosen: pd.Index  # by `where`, in the period analysed
    analysed_series: pd.Index  # those chosen, less the measurements of other series that a summary row stands for
    same_series: pd.Index  # of the timepoint, say, that `where` chooses, whatever their flags; empty if all are chosen
    chosen_at_baseline: pd.Index
    same_series_at_baseline: pd.Index


def find_baseline_rows(
    validation: Validation,
    candidates: Candidates,
    baseline_visit: str,
    of_other_periods: pd.Index,
    series: list[SeriesColumn],
) -> BaselineRows:
    """Return the sets of rows in which a subject's baseline may be looked for."""
    meets_where = candidates.meets_where
    rows = meets_where.index
    if len(of_other_periods):  # the listed visits choose a period, as a condition of `where` would
        meets_where = meets_where.assign(**{validation.periods.told_by: ~rows.isin(of_other_periods)})
    chosen = rows[np.asarray(meets_where.to_numpy().all(axis=1))]
    flagged = at_baseline(validation, rows, baseline_visit)
    same_series = rows[:0]
    if len(chosen) < len(rows):
        # A condition that chooses among series with baselines of their own, such as timepoints, still applies to a
        # baseline row. A flag that only marks the rows to analyse does not.
        telling_rows, series_columns = flagged if len(flagged) else rows, []
        for column in meets_where.columns:
            value = each_distinct(names(validation.bds.cells(column, telling_rows)), match_key)
            value = value[~value.isin(FLAG_KEYS)]
            if (value.groupby(validation.bds_ids.loc[value.index]).nunique() > 1).any():
                series_columns.append(column)
        same_series = rows[meets_where[series_columns].all(axis=1)]
    return BaselineRows(
        every=rows,
        chosen=chosen,
        analysed_series=in_analysed_series(chosen, series),
        same_series=same_series,
        chosen_at_baseline=_less_summarised(validation, candidates, flagged.intersection(chosen)),
        same_series_at_baseline=_less_summarised(validation, candidates, flagged.intersection(same_series)),
    )


def at_baseline(validation: Validation, rows: pd.Index, baseline_visit: str) -> pd.Index:
    """Return the rows that ABLFL flags, or those of the baseline visit.

    Where there are both, ABLFL counts if the study file's baseline is also the name of a column.
    """
    bds, columns = validation.bds, validation.columns
    if bds.has("ABLFL") and (not baseline_visit or validation.home_of(columns.baseline)):
        return rows[flag_values(bds.cells("ABLFL", rows)) == "Y"]
    if baseline_visit:
        visit = each_distinct(bds.cells(columns.visit, rows), match_key)
        return rows[visit == match_key(baseline_visit)]
    return rows[:0]


def _less_summarised(validation: Validation, candidates: Candidates, rows: pd.Index) -> pd.Index:
    """Return the baseline rows without the repeated measurements that a summary row stands for."""
    if rows.empty or not validation.bds.has("DTYPE"):
        return rows
    records = candidates.records.loc[rows]
    subject_number, _ = pd.factorize(records["subject"])
    records = records.assign(slot=subject_number)  # a subject has one baseline, whatever its visit is called
    return without_summarised(validation.bds, records[records["value"].notna()]).index


# --- Baselines that are missing. Another column may supply them, if it agrees with those that are known.

MUST_AGREE = 0.9  # the share of subjects in which two columns are equal, if they hold the same baseline


def _is_same_baseline(known: pd.Series, other: pd.Series) -> bool:
    """Return whether `other` evidently holds the baselines in `known`, to its own rounding."""
    both = np.isfinite(known) & np.isfinite(other)
    known, other = known[both], other[both]
    if known.nunique() < 2:
        return False
    half_a_digit = 0.501 * 10.0 ** -decimals(other.to_numpy())
    rounding = min(half_a_digit, 0.1 * known.std())
    agrees = (known - other).abs() <= rounding + 1e-6 * known.abs()
    # The commonest value is left out, since two parameters may both be mostly 0.
    informative = known != known.mode().iloc[0]
    return bool(agrees[informative].mean() >= MUST_AGREE)


def adsl_baseline_column(adsl: Table, adsl_ids: pd.Series, baseline: pd.Series) -> str:
    """Return a column of ADSL, of any name, that holds these baselines and some that they lack, or else ""."""
    rows = adsl.frame.index[~adsl_ids.duplicated()]
    subjects = pd.Index(adsl_ids.loc[rows], dtype=object)
    for column in adsl.frame.columns:
        on_each_row = adsl.numbers(adsl.cells(column, rows))
        values = on_each_row.set_axis(subjects).reindex(baseline.index)
        fills_a_gap = np.isfinite(values[baseline.isna()]).any()
        if fills_a_gap and _is_same_baseline(baseline, values):
            return str(column)
    return ""


NO_BASELINE = "No baseline value"


def _settle_missing_baselines(validation: Validation, baseline: pd.Series) -> pd.Series:
    """Return the baselines of the subjects who stay in. Those who have none are left out, or stay as NaN."""
    bds, adsl, column = validation.bds, validation.adsl, validation.columns.baseline
    missing_count = baseline.isna().sum()
    if missing_count == 0:
        return baseline
    if missing_count == len(baseline):
        remedy = (
            "Set columns.baseline to the column or the visit that has the baselines, and columns.value to a column "
            f"of measured values, not of changes. {IF_NO_BASELINE}"
        )
        validation.error(validation.home_or_bds(column), f"column {column}", "No subject has a baseline.", remedy)
        raise InputError(validation.findings)

    in_adsl = adsl_baseline_column(adsl, validation.adsl_ids, baseline) if adsl else ""
    remedy = 'Supply it, or set missing_baseline = "exclude" to leave such subjects out, or "mean" to keep them in.'
    if adsl and in_adsl:
        remedy = f"{in_adsl} in {adsl.name} has these baselines, and some that are missing here. "
        remedy += f'Set columns.baseline = "{in_adsl}".'
    setting = validation.selection.missing_baseline
    if setting == "error":
        check_none_missing(validation, column, baseline, BDS.columns["BASE"], "The baseline is missing.", remedy)
        return baseline

    if in_adsl:
        fate = "given the mean" if setting == "mean" else "left out"
        validation.warn(bds, f"column {column}", f"{missing_count} subjects are {fate} for want of a baseline.", remedy)
    if setting == "mean":  # it is filled in last, so that no check takes it for a measurement
        return baseline
    validation.count(bds, "subjects", NO_BASELINE, missing_count)
    return baseline.dropna()


# --- Taking each subject's baseline from the first source that has one.


@dataclass(frozen=True)
class Baselines:
    by_subject: pd.Series  # of those who stay in; NaN for one who has none
    # This is true if ADSL has one baseline for several parameters, and the BDS has none to compare it with.
    rest_on_adsl_alone: bool


@dataclass(frozen=True)
class _Source:
    table: Table
    bds_rows: pd.Index  # to look in, if the table is the BDS
    column: str


def read_baselines(
    validation: Validation, candidates: Candidates, rows: BaselineRows, population: pd.Index, baseline_visit: str
) -> Baselines:
    """Return each subject's baseline, from the first place that has one.

    The places are the baseline column of the BDS, then the baseline row even if `where` leaves it out, and then ADSL.
    If only ADSL has the column, it comes first, unless it is evidently another parameter's.
    """
    bds, columns = validation.bds, validation.columns
    has_column = validation.home_of(columns.baseline) is not None
    has_baseline_rows = bds.has("ABLFL") or bool(baseline_visit)
    if baseline_visit and not has_column:
        validation.note(bds, f"column {columns.visit}", f'The baseline is the value at visit "{baseline_visit}".')

    has_several_parameters = len([code for code in bds.parameters if code]) > 1
    baseline = pd.Series(np.nan, population)
    for source in _sources(validation, rows, population, has_several_parameters):
        baseline = _filled(validation, baseline, source)
    if bds.has(columns.baseline):
        baseline = _filled_if_same(validation, baseline, rows)

    if has_column and bds.has("ABLFL") and len(rows.chosen_at_baseline):
        flagged = candidates.records.loc[rows.chosen_at_baseline]
        expected = of_its_subject(baseline, flagged)
        half_a_digit = 0.501 * 10.0 ** -decimals(expected)
        agrees = np.isclose(flagged["value"], expected, rtol=1e-3, atol=half_a_digit)
        conflicts = flagged[np.isfinite(flagged["value"]) & np.isfinite(expected) & ~agrees]
        if len(conflicts):
            affected = conflicts["subject"].nunique()
            problem = f"{columns.baseline} is not the value on the ABLFL row. Subjects affected: {affected}."
            validation.warn(bds, place(conflicts[:1]), problem, f"The analysis uses {columns.baseline}.")

    if has_column or has_baseline_rows:  # a column that is absent has its own finding
        baseline = _settle_missing_baselines(validation, baseline)
    bds_has_baselines = bds.has(columns.baseline) or has_baseline_rows or _has_own_base(validation)
    return Baselines(baseline, rest_on_adsl_alone=has_several_parameters and not bds_has_baselines)


def no_baselines(validation: Validation, candidates: Candidates, population: pd.Index) -> Baselines:
    """Return NaN for each subject, since the study file says that there is no baseline. Warn if most do have one."""
    bds, columns = validation.bds, validation.columns
    records = candidates.records
    valued = records[np.isfinite(records["value"]) & (records["k"] < 0)]
    visit = each_distinct(bds.cells(columns.visit, valued.index), match_key)
    signs = {
        "ABLFL": valued.loc[at_baseline(validation, valued.index, "")],
        columns.visit: valued[visit.isin([match_key("Baseline"), match_key(columns.baseline)])],
    }
    if bds.has(columns.baseline):
        in_column = validation.records(bds, records.index, columns.baseline, bds.numbers)
        signs = {columns.baseline: in_column[np.isfinite(in_column["value"])], **signs}
    for column, baselines in signs.items():
        count = baselines["subject"].nunique()
        # One value for all, such as 0 or "no change", only marks the start.
        if count > records["subject"].nunique() / 2 and baselines["value"].nunique() > 1:
            problem = f"It gives a baseline for {count} subjects, but has_baseline = false, so none is used."
            remedy = "Unless the analysis plan leaves the baseline out, remove that key: adjusting for it gains power."
            validation.warn(bds, f"column {column}", problem, remedy)
            break
    return Baselines(pd.Series(np.nan, population), rest_on_adsl_alone=False)


def _sources(validation: Validation, rows: BaselineRows, population: pd.Index, is_shared: bool) -> list[_Source]:
    """Return the sources that are taken at their word, in order. ADSL `is_shared` if there are several parameters."""
    bds, adsl = validation.bds, validation.adsl
    column, value = validation.columns.baseline, validation.columns.value
    baseline_rows = [_Source(bds, rows.chosen_at_baseline, value), _Source(bds, rows.same_series_at_baseline, value)]
    if bds.has(column):
        on_chosen_rows = [_Source(bds, rows.analysed_series, column), _Source(bds, rows.chosen, column)]
        return [*on_chosen_rows, *baseline_rows, _Source(bds, rows.same_series, column)]
    if not (adsl and adsl.has(column)):
        return baseline_rows

    in_adsl = _Source(adsl, rows.every, column)
    in_bds = [_Source(bds, rows.chosen, "BASE"), *baseline_rows] if _has_own_base(validation) else baseline_rows
    if is_shared and _is_another_parameters(validation, in_adsl, in_bds, population):
        return in_bds
    return [in_adsl, *baseline_rows]


def _has_own_base(validation: Validation) -> bool:
    return validation.bds.has("BASE") and validation.columns.value.upper() == "AVAL"


def _records(validation: Validation, source: _Source, subjects: pd.Index) -> pd.DataFrame:
    rows = rows_of(validation, source.table, source.bds_rows, subjects)
    return validation.records(source.table, rows, source.column, source.table.numbers)


def _unchecked_values(validation: Validation, source: _Source, subjects: pd.Index) -> pd.Series:
    """Return each subject's first number. Nothing is reported, since the column may prove to be something else."""
    records = _records(validation, source, subjects)
    return first_of_each(records[np.isfinite(records["value"])], subjects)


def _filled(validation: Validation, baseline: pd.Series, source: _Source) -> pd.Series:
    """Return the baselines with their gaps filled from the source, whose values for those subjects are checked."""
    is_lacking = np.isnan(baseline.to_numpy())
    if not is_lacking.any() or (source.table is validation.bds and source.bds_rows.empty):
        return baseline
    series = " or ".join(filter(validation.bds.has, SERIES)) or "timepoint or side"
    remedy = (
        f"If there is one for each {series}, choose with `where`. If the column holds values or changes "
        "at each visit, set columns.baseline to that of the baselines. Otherwise correct it."
    )
    records = _records(validation, source, baseline.index[is_lacking])
    records = checked_values(validation, source.table, records, source.column, BDS.columns["BASE"], remedy)
    return baseline.fillna(first_of_each(records, baseline.index))


def _filled_if_same(validation: Validation, baseline: pd.Series, rows: BaselineRows) -> pd.Series:
    """Return the baselines with gaps filled from ADSL and from the rows that `where` removes, if those agree with them.

    They may not, since ADSL has one baseline column for all parameters, and removed rows may be of another series.
    """
    bds, adsl, column = validation.bds, validation.adsl, validation.columns.baseline
    sources = [_Source(adsl, rows.every, column)] if adsl and adsl.has(column) else []
    for source in (*sources, _Source(bds, rows.every.difference(rows.chosen, sort=False), column)):
        lacking = baseline.isna()
        if not (lacking.any() and _is_same_baseline(baseline, _unchecked_values(validation, source, baseline.index))):
            continue
        baseline = _filled(validation, baseline, source)
        added = baseline.index[lacking & baseline.notna()]
        if len(added):
            origin = "rows that `where` removes" if source.table is bds else "this column"
            problem = (
                f"{len(added)} subjects, such as {quoted(added[:3])}, have no baseline on the rows analysed. "
                f"It is taken from {origin}, where the other subjects' baselines are the same as on those rows."
            )
            validation.note(source.table, f"column {column}", problem)
    return baseline


def _is_another_parameters(validation: Validation, in_adsl: _Source, in_bds: list[_Source], subjects: pd.Index) -> bool:
    """Return whether the BDS shows that ADSL's column is not this parameter's baseline, by any definition.

    It is not if the two means are over an SD apart, or if the two baselines correlate at less than 0.5.
    """
    from_adsl = _unchecked_values(validation, in_adsl, subjects)
    from_bds = pd.Series(np.nan, subjects)
    for source in in_bds:
        from_bds = from_bds.fillna(_unchecked_values(validation, source, subjects))
    both = from_bds.notna() & from_adsl.notna()
    from_bds, from_adsl = from_bds[both], from_adsl[both]
    if from_bds.nunique() < 3 or from_adsl.nunique() < 3:
        return False

    column, correlation = in_adsl.column, from_bds.corr(from_adsl)
    if abs(from_bds.mean() - from_adsl.mean()) <= from_bds.std() and correlation >= 0.5:
        return False
    problem = (
        f"{column} is not this parameter's baseline: its mean is {from_adsl.mean():.4g}, that of the baselines in "
        f"{validation.bds.name} is {from_bds.mean():.4g}, and they correlate at {correlation:.2f}. Those are used."
    )
    validation.note(in_adsl.table, f"column {column}", problem)
    return True
