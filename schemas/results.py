"""The tables of results are declared here as pandera schemas, which are the last guard before the user sees a number.

`quantity` and `inference` may hold any name.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd
import pandera.pandas as pa

from rtbmi.schemas.breaches import every_rule_on
from rtbmi.schemas.study.method import MMRM_INFERENCES

_TEXT = pa.Column(str)
_OPTIONAL_TEXT = pa.Column(str, nullable=True)
_FLAG = pa.Column(bool)
_NUMBER = pa.Column(float)
_OPTIONAL_NUMBER = pa.Column(float, nullable=True)
_STANDARD_ERROR = pa.Column(float, pa.Check.ge(0), nullable=True)
_PROBABILITY = pa.Column(float, pa.Check.in_range(0, 1), nullable=True)


def _means_are_estimated(table: pd.DataFrame) -> bool:
    """Tell whether every LS mean, difference and contrast has a finite estimate, SE, lower limit and p-value.

    An MMRM's LS mean may lack them where a visit lacks a factor's level. So may any other quantity, such as the odds
    ratio of an arm that has no responder.
    """
    quantity, inference = table["quantity"].to_numpy(), table["inference"].to_numpy()
    may_lack_them = (quantity == "lsmean") & np.isin(inference, MMRM_INFERENCES)
    must_have_them = np.isin(quantity, ["lsmean", "difference", "contrast"]) & ~may_lack_them
    numbers = [table[column].to_numpy()[must_have_them] for column in ("estimate", "se", "lower", "p_value")]
    return bool(np.isfinite(numbers).all())


def _intervals_hold_estimates(table: pd.DataFrame) -> bool:
    lower, estimate, upper = (table[column].to_numpy() for column in ("lower", "estimate", "upper"))
    return not ((lower > estimate) | (estimate > upper)).any()


_INTERVALS_HOLD_ESTIMATES = pa.Check(_intervals_hold_estimates, name="intervals hold their estimates")
KEYS = ["analysis", "visit", "quantity", "arm", "reference", "inference"]

RESULTS = pa.DataFrameSchema(
    name="results.csv",
    columns={
        "analysis": _TEXT,
        "visit": _TEXT,
        "quantity": _TEXT,
        "arm": _OPTIONAL_TEXT,  # a test of interaction has none
        "reference": _OPTIONAL_TEXT,  # only a comparison with the reference arm has one
        "inference": _TEXT,
        "estimate": _OPTIONAL_NUMBER,
        "se": _STANDARD_ERROR,
        "df": _OPTIONAL_NUMBER,
        "lower": _OPTIONAL_NUMBER,
        "upper": _OPTIONAL_NUMBER,
        "p_value": _PROBABILITY,
        "mc_error": _OPTIONAL_NUMBER,
        "fmi": _OPTIONAL_NUMBER,
        "conclusion": _OPTIONAL_TEXT,
        "p_noninferiority": _PROBABILITY,
        "primary": _FLAG,
        "responder": _OPTIONAL_TEXT,
    },
    unique=[*KEYS, "responder"],
    checks=[pa.Check(_means_are_estimated, name="is finite"), _INTERVALS_HOLD_ESTIMATES],
    strict=True,
    ordered=True,
)

# A level that is too small to analyse keeps its rows, which have no numbers.
SUBGROUPS = pa.DataFrameSchema(
    name="subgroups.csv",
    columns={**RESULTS.columns, "subgroup": _TEXT, "level": _OPTIONAL_TEXT},
    unique=[*KEYS, "responder", "subgroup", "level"],
    checks=[_INTERVALS_HOLD_ESTIMATES],
    strict=True,
    ordered=True,
)

_COMPARISON = {"analysis": _TEXT, "visit": _TEXT, "arm": _TEXT, "reference": _OPTIONAL_TEXT, "inference": _TEXT}

TIPPING = pa.DataFrameSchema(
    name="tipping.csv",
    columns={
        **_COMPARISON,
        "delta_arm": _NUMBER,
        "delta_reference": _NUMBER,
        "estimate": _OPTIONAL_NUMBER,
        "se": _STANDARD_ERROR,
        "df": _OPTIONAL_NUMBER,
        "lower": _OPTIONAL_NUMBER,
        "upper": _OPTIONAL_NUMBER,
        "p_value": _PROBABILITY,
        "conclusion": _OPTIONAL_TEXT,  # a blinded study has none
        "holds": _FLAG,
        "quantity": _TEXT,
        "primary": _FLAG,
        "responder": _OPTIONAL_TEXT,
    },
    checks=[_INTERVALS_HOLD_ESTIMATES],
    strict=True,
    ordered=True,
)

TIPPING_POINTS = pa.DataFrameSchema(
    name="tipping-points.csv",
    columns={
        **_COMPARISON,
        "shifted": _TEXT,
        # There is none if the conclusion is lost at 0, or the arm has no imputed endpoint. It is infinite if no δ tips.
        "delta": _OPTIONAL_NUMBER,
        "other_delta": _NUMBER,
        "quantity": _TEXT,
        "primary": _FLAG,
        "responder": _OPTIONAL_TEXT,
    },
    strict=True,
    ordered=True,
)

TESTING = pa.DataFrameSchema(
    name="testing.csv",
    columns={
        "name": pa.Column(str, unique=True),
        "analysis": _OPTIONAL_TEXT,  # neither the whole of an `all_of` nor another program's p-value has one
        "p_value": _PROBABILITY,
        "adjusted_p": _PROBABILITY,
        "rejected": _FLAG,
        "visit": _OPTIONAL_TEXT,
        "quantity": _OPTIONAL_TEXT,
        "arm": _OPTIONAL_TEXT,
        "reference": _OPTIONAL_TEXT,
        "responder": _OPTIONAL_TEXT,
        "inference": _OPTIONAL_TEXT,
        "test": _OPTIONAL_TEXT,
        "estimate": _OPTIONAL_NUMBER,
        "lower": _OPTIONAL_NUMBER,
        "upper": _OPTIONAL_NUMBER,
        "alpha": _PROBABILITY,
        "decision": _TEXT,
        "subgroup": _OPTIONAL_TEXT,
        "level": _OPTIONAL_TEXT,
        "part_of": _OPTIONAL_TEXT,
        "source": _OPTIONAL_TEXT,
    },
    checks=[_INTERVALS_HOLD_ESTIMATES],
    strict=True,
    ordered=True,
)

COLUMNS = list(RESULTS.columns)
SUBGROUP_COLUMNS = list(SUBGROUPS.columns)
TESTING_COLUMNS = list(TESTING.columns)

BLINDED = "blinded"  # Each table of a blinded run ends with this column, which is added once it has been checked.

# These say how a stored table is read back. `holds` is read as the text "True" or "False".
_DECLARED = SUBGROUPS.columns | TIPPING.columns | TIPPING_POINTS.columns | TESTING.columns | {BLINDED: _TEXT}
TEXT_COLUMNS = [name for name, column in _DECLARED.items() if column.dtype == _TEXT.dtype or name == "holds"]
FLAG_COLUMNS = [name for name, column in _DECLARED.items() if column.dtype == _FLAG.dtype and name != "holds"]


def checked(schema: pa.DataFrameSchema, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table unchanged, or raise pandera's SchemaError if it breaks its schema, which is a fault of ours."""
    if len(table):
        # pandas stores a column of text that is wholly empty as numbers.
        empty = [str(name) for name, dtype in table.dtypes.items() if name in TEXT_COLUMNS and dtype.kind == "f"]
        with every_rule_on():
            schema.validate(table.assign(**{name: table[name].astype(object) for name in empty}), inplace=True)
    return table


@cache
def _empty_table(*columns: str) -> pd.DataFrame:
    return pd.DataFrame(np.empty((0, len(columns)), object), columns=list(columns))


def stacked(tables: Mapping[str, pd.DataFrame], schema: pa.DataFrameSchema) -> pd.DataFrame:
    """Return the checked table of several analyses' rows, which are given by id, under a first column of those ids."""
    columns = list(schema.columns)
    if not tables:
        return _empty_table(*columns).copy()
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "analysis", np.repeat(list(tables), [len(rows) for rows in tables.values()]))
    # The types are those with which the CSV reads back, where some analyses leave a column empty.
    return checked(schema, table[columns].infer_objects())
