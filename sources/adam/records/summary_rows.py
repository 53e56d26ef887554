"""Repeated measurements that one row, with a DTYPE such as AVERAGE, stands for."""

import pandas as pd

from rtbmi.schemas import records as rules
from rtbmi.schemas.adam_keys import FIRST_ANALYSIS_FLAG, SERIES
from rtbmi.sources.adam.records.visit_values import repeated
from rtbmi.sources.cells.text import decimals, names
from rtbmi.sources.table import Table


def without_summarised(bds: Table, records: pd.DataFrame) -> pd.DataFrame:
    return records[~is_summarised(bds, records)]


def is_summarised(bds: Table, records: pd.DataFrame) -> pd.Series:
    """Which records are measurements that, beyond doubt, one summary row stands for."""
    repeats = repeated(records)
    is_summary = repeats["dtype"].isin(rules.SUMMARY_DTYPES)
    if repeats["dtype"][is_summary].nunique() != 1:  # with AVERAGE and MAXIMUM, the plan must choose
        return pd.Series(False, records.index)
    summaries = repeats[is_summary].drop_duplicates("slot", keep=False)
    measured = repeats[~is_summary & repeats["slot"].isin(summaries["slot"])]
    slot = measured["slot"]

    def on_its_summary(cells: pd.Series) -> pd.Series:
        """For each measurement, the cell of its summary row."""
        by_slot = cells.loc[summaries.index].set_axis(pd.Index(summaries["slot"]))
        return slot.map(by_slot)

    summary = on_its_summary(repeats["value"])
    measurements = measured["value"].groupby(slot)
    rounding = 0.51 * 10.0 ** -decimals(summaries["value"].to_numpy())
    below_all = summary < measurements.transform("min") - rounding
    above_all = summary > measurements.transform("max") + rounding
    in_doubt = below_all | above_all | ~measured["dtype"].isin(rules.MEASURED_DTYPES)

    for column in filter(bds.has, SERIES):  # the summary is of one timepoint, and this row is of another
        cells = names(bds.cells(column, repeats.index))
        summary_series = on_its_summary(cells)
        same_series = cells.loc[measured.index] == summary_series
        some_row_is_same = same_series.groupby(slot).transform("any")
        in_doubt |= ~same_series & (summary_series != "") & some_row_is_same
    if bds.has(FIRST_ANALYSIS_FLAG):  # the data choose this row, and not the summary
        flag = names(bds.cells(FIRST_ANALYSIS_FLAG, repeats.index)).str.upper()
        in_doubt |= (flag.loc[measured.index] == "Y") & (on_its_summary(flag) != "Y")

    slot_in_doubt = slot.isin(slot[in_doubt])
    summarised_rows = measured.index[~slot_in_doubt]
    return pd.Series(records.index.isin(summarised_rows), records.index)
