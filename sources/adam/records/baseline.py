"""Each subject's baseline value."""

import numpy as np
import pandas as pd

from rtbmi.schemas.findings import InputError, quoted
from rtbmi.schemas.records import place
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.adam.columns import baseline_visit
from rtbmi.sources.adam.records.repeated_rows import without_summarised
from rtbmi.sources.adam.records.visit_values import dtypes
from rtbmi.sources.adam.subjects.subject_level import first_of_each, flags, read_column, require, rows_of
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.cells.text import decimals, each_distinct, names
from rtbmi.sources.table import Table

Source = tuple[Table, pd.Index, str]  # a table, the BDS rows to look in, and a column

MUST_AGREE = 0.9  # the share of subjects in which two columns are equal, if they hold the same baseline
NO_BASELINE = "No baseline value"


def read_baselines(review: Review, met: pd.DataFrame, subjects: pd.Index) -> pd.Series:
    """The baseline column; failing that, the baseline row, even if `where` leaves it out; failing that, ADSL.

    `met` says which conditions of `where` each of the subjects' rows meets.
    """
    bds, adsl, column, value = review.bds, review.adsl, review.columns.baseline, review.columns.value
    rows, visit = met.index, baseline_visit(review)
    chosen, at_baseline = rows[met.all(axis=1)], _baseline_rows(review, rows, visit)
    related = rows[met[_series_keys(review, met, at_baseline)].all(axis=1)] if len(chosen) < len(rows) else rows[:0]
    own_rows, related_rows = (_summaries_first(review, at_baseline.intersection(at)) for at in (chosen, related))

    sources: list[Source] = [(bds, own_rows, value), (bds, related_rows, value)]
    stand_ins: list[Source] = []
    if bds.has(column):
        sources = [(bds, chosen, column), *sources, (bds, related, column)]
        stand_ins += [(adsl, rows, column)] if adsl and adsl.has(column) else []
        stand_ins += [(bds, rows.difference(chosen, sort=False), column)]
    elif adsl and adsl.has(column):
        in_bds = [(bds, chosen, "BASE"), *sources] if _has_own_base(review) else sources
        from_adsl = (adsl, rows, column)
        sources = in_bds if _is_another_parameters(review, from_adsl, in_bds, subjects) else [from_adsl, *sources]
    elif visit and not review.home_of(column):
        review.note(bds, f"column {review.columns.visit}", f'The baseline is the value at visit "{visit}".')

    baseline = pd.Series(np.nan, subjects)
    for source in sources:
        baseline = _filled(review, baseline, source)
    for source in stand_ins:
        baseline = _filled_if_same(review, baseline, source)
    if review.home_of(column) and bds.has("ABLFL") and len(own_rows):
        _compare_with_flagged(review, baseline, own_rows)
    return _without_missing(review, baseline, bool(bds.has("ABLFL") or visit or review.home_of(column)))


def _baseline_rows(review: Review, rows: pd.Index, visit: str) -> pd.Index:
    bds = review.bds
    if visit and not (bds.has("ABLFL") and review.home_of(review.columns.baseline)):
        return rows[each_distinct(bds.cells(review.columns.visit, rows), match_key) == match_key(visit)]
    return rows[flags(bds.cells("ABLFL", rows)) == "Y"] if bds.has("ABLFL") else rows[:0]


def _summaries_first(review: Review, rows: pd.Index) -> pd.Index:
    """Baseline rows, less the repeated measurements that a summary row stands for."""
    if rows.empty or not review.bds.has("DTYPE"):
        return rows
    records = review.records(review.bds, rows, review.columns.value, review.bds.numbers)
    records = records.assign(slot=pd.factorize(records["subject"])[0], dtype=dtypes(review.bds, rows))
    return without_summarised(review.bds, records[records["value"].notna()]).index


def _series_keys(review: Review, met: pd.DataFrame, flagged: pd.Index) -> list[str]:
    """The conditions that choose among series with baselines of their own, such as a timepoint.

    Those still apply to a baseline row. A flag that only marks the rows to analyse does not.
    """
    rows = flagged if len(flagged) else met.index
    subject, keys = review.subjects["bds"].loc[rows], []
    for column in met.columns:
        value = each_distinct(names(review.bds.cells(column, rows)), match_key)
        named = ~value.isin(["", "y", "n"])
        if (value[named].groupby(subject[named]).nunique() > 1).any():
            keys.append(column)
    return keys


def _filled(review: Review, baseline: pd.Series, source: Source) -> pd.Series:
    table, rows, column = source
    lacking = baseline.index[baseline.isna()]
    if lacking.empty or (table is review.bds and rows.empty):
        return baseline
    remedy = (
        "If there is one for each timepoint or BASETYPE, choose with `where`. If the column holds values or changes "
        "at each visit, set columns.baseline to that of the baselines. Otherwise correct it."
    )
    at = rows_of(review, table, rows, lacking)
    records = read_column(review, table, at, column, table.numbers, "baseline", remedy)
    return baseline.fillna(first_of_each(records, baseline.index))


def _peek(review: Review, source: Source, subjects: pd.Index) -> pd.Series:
    """Each subject's first number, with no finding about a column that may turn out to be something else."""
    table, rows, column = source
    records = review.records(table, rows_of(review, table, rows, subjects), column, table.numbers)
    return first_of_each(records[np.isfinite(records["value"])], subjects)


def is_same_baseline(known: pd.Series, other: pd.Series) -> bool:
    """Whether `other` evidently holds the baselines in `known`, to its own rounding."""
    both = np.isfinite(known) & np.isfinite(other)
    known, other = known[both], other[both]
    if known.nunique() < 2:
        return False
    rounding = min(0.501 * 10.0 ** -decimals(other.to_numpy()), 0.1 * known.std())
    # The commonest value is left out, since two parameters may both be mostly 0.
    telling = known != known.mode().iloc[0]
    return bool(((known - other).abs()[telling] <= rounding + 1e-6 * known.abs()[telling]).mean() >= MUST_AGREE)


def _filled_if_same(review: Review, baseline: pd.Series, source: Source) -> pd.Series:
    """ADSL has one baseline column for all parameters, and rows that `where` removes may be another series'."""
    table, _, column = source
    if baseline.notna().all() or not is_same_baseline(baseline, _peek(review, source, baseline.index)):
        return baseline
    filled = _filled(review, baseline, source)
    if len(added := baseline.index[baseline.isna() & filled.notna()]):
        origin = "rows that `where` removes" if table is review.bds else "this column"
        problem = (
            f"{len(added)} subjects, such as {quoted(added[:3])}, have no baseline on the rows analysed. "
            f"It is taken from {origin}, where the other subjects' baselines are the same as on those rows."
        )
        review.note(table, f"column {column}", problem)
    return filled


def _has_own_base(review: Review) -> bool:
    return review.bds.has("BASE") and review.columns.value.upper() == "AVAL"


def _has_other_parameters(review: Review) -> bool:
    return len([code for code in review.bds.parameters if code]) > 1


def rests_on_adsl_alone(review: Review) -> bool:
    """Whether ADSL has the one baseline for several parameters, and the BDS has none to compare it with."""
    bds = review.bds
    in_bds = bds.has(review.columns.baseline) or bds.has("ABLFL") or _has_own_base(review) or baseline_visit(review)
    return _has_other_parameters(review) and not in_bds


def _is_another_parameters(review: Review, from_adsl: Source, in_bds: list[Source], subjects: pd.Index) -> bool:
    """Whether the BDS shows that ADSL's column is not this parameter's baseline, by any definition."""
    if not _has_other_parameters(review):
        return False
    adsl, _, column = from_adsl
    own, theirs = pd.Series(np.nan, subjects), _peek(review, from_adsl, subjects)
    for source in in_bds:
        own = own.fillna(_peek(review, source, subjects))
    both = own.notna() & theirs.notna()
    own, theirs = own[both], theirs[both]
    if own.nunique() < 3 or theirs.nunique() < 3:
        return False
    if abs(own.mean() - theirs.mean()) <= own.std() and own.corr(theirs) >= 0.5:
        return False
    problem = (
        f"{column} is not this parameter's baseline: its mean is {theirs.mean():.4g}, that of the baselines in "
        f"{review.bds.name} is {own.mean():.4g}, and they correlate at {own.corr(theirs):.2f}. Those are used."
    )
    review.note(adsl, f"column {column}", problem)
    return True


def _compare_with_flagged(review: Review, baseline: pd.Series, rows: pd.Index) -> None:
    column = review.columns.baseline
    records = review.records(review.bds, rows, review.columns.value, review.bds.numbers)
    expected = records["subject"].map(baseline).to_numpy(float)
    known = np.isfinite(records["value"]) & np.isfinite(expected)
    odd = records[known & ~np.isclose(records["value"], expected, rtol=1e-3, atol=0.501 * 10.0 ** -decimals(expected))]
    if len(odd):
        problem = f"{column} is not the value on the ABLFL row. Subjects affected: {odd['subject'].nunique()}."
        review.warn(review.bds, place(odd[:1]), problem, f"The analysis uses {column}.")


def adsl_baseline_column(adsl: Table, subject: pd.Series, baseline: pd.Series) -> str:
    """A column of ADSL, under whatever name, that holds these baselines and some that they lack."""
    unique = adsl.frame.index[~subject.duplicated()]
    for column in adsl.frame.columns:
        values = adsl.numbers(adsl.cells(column, unique)).set_axis(pd.Index(subject.loc[unique], dtype=object))
        values = values.reindex(baseline.index)
        if np.isfinite(values[baseline.isna()]).any() and is_same_baseline(baseline, values):
            return str(column)
    return ""


def _without_missing(review: Review, baseline: pd.Series, has_a_source: bool) -> pd.Series:
    bds, adsl, column = review.bds, review.adsl, review.columns.baseline
    if baseline.notna().all() or not has_a_source:  # a column that is absent has its own finding
        return baseline
    if baseline.isna().all():
        remedy = (
            "Set columns.baseline to the column or the visit that has the baselines, and columns.value to a column "
            "of measured values, not of changes."
        )
        review.error(review.home_of(column) or bds, f"column {column}", "No subject has a baseline.", remedy)
        raise InputError(review.findings)

    remedy = 'Supply it, or set missing_baseline = "exclude" to leave such subjects out.'
    excluding = review.selection.missing_baseline == "exclude"
    if adsl and (other := adsl_baseline_column(adsl, review.subjects["adsl"], baseline)):
        remedy = f"{other} in {adsl.name} has these baselines, and some that are missing here. "
        remedy += f'Set columns.baseline = "{other}".'
        if excluding:
            problem = f"{baseline.isna().sum()} subjects are left out for want of a baseline."
            review.warn(bds, f"column {column}", problem, remedy)
    if excluding:
        review.count(bds, "subjects", NO_BASELINE, baseline.isna().sum())
        return baseline.dropna()
    require(review, column, baseline, remedy, "The baseline is missing.")
    return baseline
