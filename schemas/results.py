"""The results table: the last guard between the arithmetic and the user."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pandera.pandas as pa

from rtbmi.schemas.study.method import MMRM_INFERENCES

KEYS = ["analysis", "visit", "quantity", "arm", "reference", "inference"]
COLUMNS = [
    *KEYS,
    "estimate",
    "se",
    "df",
    "lower",
    "upper",
    "p_value",
    "mc_error",
    "fmi",
    "conclusion",
    "p_noninferiority",
    "primary",
    "responder",
]
SUBGROUP_COLUMNS = [*COLUMNS, "subgroup", "level"]
_OF_A_COMPARISON = ["analysis", "visit", "arm", "reference", "inference"]
TIPPING_COLUMNS = [
    *_OF_A_COMPARISON,
    *("delta_arm", "delta_reference", "estimate", "se", "df", "lower", "upper", "p_value", "conclusion", "holds"),
    *("quantity", "primary"),
]
TIPPING_POINT_COLUMNS = [*_OF_A_COMPARISON, "shifted", "delta", "other_delta", "quantity", "primary"]
TESTING_COLUMNS = [
    *("name", "analysis", "p_value", "adjusted_p", "rejected"),
    *("visit", "quantity", "arm", "reference", "responder", "inference", "test"),
    *("estimate", "lower", "upper", "alpha", "decision"),
]

TEXT_COLUMNS = [*KEYS, "conclusion", "holds", "shifted", "responder", "subgroup", "level", "name", "test", "decision"]
FLAG_COLUMNS = ["primary", "rejected"]


def _always_estimated(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that must have an estimate.

    A responder's may lack one, as when an arm has no responder, and an MMRM's LS mean where a visit lacks a level.
    """
    may_lack_one = (table["quantity"] == "lsmean") & table["inference"].isin(MMRM_INFERENCES)
    return table[table["quantity"].isin(["lsmean", "difference", "contrast"]) & ~may_lack_one]


RESULTS = pa.DataFrameSchema(
    checks=[
        pa.Check(lambda t: list(t.columns) == COLUMNS, name="has the published columns"),
        pa.Check(
            lambda t: bool(np.isfinite(_always_estimated(t)[["estimate", "se", "lower", "p_value"]].to_numpy()).all()),
            name="is finite",
        ),
        pa.Check(
            lambda t: not ((t["lower"] > t["estimate"]) | (t["estimate"] > t["upper"])).any(),
            name="intervals hold their estimates",
        ),
    ]
)


def stacked(tables: Mapping[str, pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """Several analyses' rows, by analysis id, under a first column that names the analysis."""
    if not tables:
        return pd.DataFrame(columns=columns)
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "analysis", np.repeat(list(tables), [len(rows) for rows in tables.values()]))
    return table[columns].infer_objects()  # as the CSV reads back, where some analyses leave a column empty


def results_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return RESULTS.validate(stacked(tables, COLUMNS), inplace=True)
