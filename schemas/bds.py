"""The BDS, ADaM's dataset with a row for each subject, parameter and visit, is declared here as a pandera schema.

Each column is declared by its role, under ADaM's name. The study file may give the role to a column of another name.
A schema sees cells once they have been read: an empty one is null, and one that should hold a number or a date but
does not is infinite. Dates are day numbers.

A rule applies to the rows that an analysis uses, so a flaw in another parameter's rows stops nothing. The steps in
`sources/adam/` therefore run the schema a column at a time, as they narrow the rows. The comments say on which rows.
"""

import copy

import numpy as np
import pandas as pd
import pandera.pandas as pa

# CDISC's DTYPE codelist (C81224, ADaM terminology of 2025-09-26) is extensible, so a code in none of these sets is a
# question for the user. So is its COPY, which does not say whether a value was copied to its own visit or to another.
IMPUTED_DTYPES = frozenset(
    {"BC", "BLOCF", "BOC", "BOCF", "EXTRAP", "INTERP", "LOCF", "LOV", "LVPD", "MI", "ML", "MOTH", "MOV", "NOCB"}
    | {"PHANTOM", "POCF", "SOCF", "WC", "WOC", "WOCF", "WOV"}
)
SUMMARY_DTYPES = frozenset({"AVERAGE", "AVG", "GEOMEAN", "MAX", "MAXIMUM", "MEAN", "MEDIAN", "MIN", "MINIMUM"})
LIMIT_DTYPES = frozenset({"HALFLLOQ", "LLOD", "LLOQ", "ULOD", "ULOQ"})  # measured, and beyond what the test can tell
MEASURED_DTYPES = LIMIT_DTYPES | {""}
OBSERVED_DTYPES = MEASURED_DTYPES | SUMMARY_DTYPES

FINITE = pa.Check.in_range(-np.inf, np.inf, include_min=False, include_max=False, name="finite")


def _change_agrees(rows: pd.DataFrame) -> pd.Series:
    """Tell for each row whether CHG = AVAL − BASE, to within `rounding`. A row that lacks one of the three passes."""
    value, baseline, change = (rows[name].to_numpy() for name in ("AVAL", "BASE", "CHG"))
    is_known = np.isfinite([value, baseline, change]).all(axis=0)
    value, baseline, change = np.where(is_known, [value, baseline, change], 0)
    tolerance = rows["rounding"].to_numpy() + 1e-6 * (np.abs(value) + np.abs(baseline))
    return pd.Series(np.abs(value - baseline - change) <= tolerance, rows.index)


def _same_within_subject(rows: pd.DataFrame) -> pd.Series:
    """Tell for each row whether all of its subject's rows have the same `value`, which is never null here."""
    subject, _ = pd.factorize(rows["USUBJID"].to_numpy())
    values = rows["value"].to_numpy()
    _, first_row_of_subject = np.unique(subject, return_index=True)
    first = values[first_row_of_subject[subject]]
    same = np.isclose(values, first, rtol=1e-9, atol=0) if values.dtype.kind == "f" else values == first
    return pd.Series(~np.isin(subject, subject[~same]), rows.index)


# `key` is the key under [columns] in the study file that can name another column for the role.
BDS = pa.DataFrameSchema(
    name="BDS",
    columns={
        # This is checked on the rows of the outcome's parameter. If there is an ADSL, `subject_in_adsl` adds a rule.
        "USUBJID": pa.Column(str, metadata={"key": "subject"}),
        # This is checked on the rows that have a value. A BDS of one parameter needs no such column.
        "PARAMCD": pa.Column(str, required=False, metadata={"key": "parameter"}),
        # A row with no visit is set aside, like one at a visit that the study file does not list.
        "AVISIT": pa.Column(str, nullable=True, metadata={"key": "visit"}),
        # This is checked at the listed visits. A missing value is what rtbmi imputes.
        "AVAL": pa.Column(float, FINITE, nullable=True, metadata={"key": "value"}),
        # Each subject needs a baseline, unless `has_baseline` or `missing_baseline` says otherwise. One row may give
        # it, and so may ADSL or the AVAL of a baseline row.
        "BASE": pa.Column(float, FINITE, required=False, title="baseline", metadata={"key": "baseline"}),
        # No result uses CHG. It is only compared with AVAL − BASE.
        "CHG": pa.Column(float, nullable=True, required=False),
        # This is checked on the values of subjects who have a dated event.
        "ADT": pa.Column(float, FINITE, required=False, metadata={"key": "date"}),
        # This is checked at the listed visits, except for the codes in `keep_dtypes` and `drop_dtypes`.
        "DTYPE": pa.Column(
            str,
            pa.Check.isin(sorted(OBSERVED_DTYPES | IMPUTED_DTYPES), name="known DTYPE"),
            nullable=True,
            required=False,
        ),
    },
    # This holds of one parameter's observed values, once `where` and any summary rows have chosen among them.
    unique=["USUBJID", "AVISIT"],
    checks=[
        pa.Check(_change_agrees, name="CHG agrees", ignore_na=False, n_failure_cases=1),
        # This holds of BASE, and of each of ADSL's columns that stands in the BDS instead.
        pa.Check(_same_within_subject, name="same within subject", ignore_na=False, n_failure_cases=1),
    ],
)


def subject_in_adsl(subjects: pd.Series) -> pa.Column:
    """Return the declaration of USUBJID, with the further rule that each is one of ADSL's `subjects`."""
    declared: pa.Column = copy.copy(BDS.columns["USUBJID"])
    declared.checks = [*declared.checks, pa.Check(lambda ids: ids.astype(object).isin(subjects), name="in ADSL")]
    return declared
