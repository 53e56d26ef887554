"""The stored inputs have the columns that only the imputed data and the figures read."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from exports import adam_trial
from rtbmi.audit.inputs import analysed_values, input_files, used_tables
from rtbmi.sources.extract import read_data
from rtbmi.sources.readers import to_table
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from trials import RUBIN, study


@pytest.mark.parametrize("is_large", [False, True])
def test_they_are_kept_and_no_others(is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(to_table, "ALL_COLUMNS_UP_TO", 0)
    dates = dict.fromkeys(["TRTSDT", "TRTEDT", "RANDDT", "EOSDT", "BRTHDT"], "2025-01-01")
    bds, file = adam_trial().assign(EOTSTT="COMPLETED", **dates), load_study(study())
    stored = used_tables(file.study, read_data(file, bds).tables)["bds"].frame
    assert set(bds.columns) - set(stored.columns) == {"AGE", "SITE", "ITTFL", "BRTHDT"}


ODD_CELLS = [
    *(None, np.nan, np.inf, -1e300, 0, True, 10**30, Decimal("NaN"), "", "#REF!", "9" * 5000, "a\0b", "\udc80", "é"),
    *(b"\x81\x8d", [1], {"a": 1}, date.max, pd.Timestamp("2025-01-01", tz="Asia/Tokyo"), pd.Timedelta(days=1)),
    *("2025-01-01", "2025-02-01", "01/02/2025", "2025-01", "COMPLETED", "DISCONTINUED"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_no_oddity_in_them_stops_an_analysis_or_its_storing(seed):
    rng, bds = np.random.default_rng(seed), adam_trial()
    for column in ("STUDYID", "TRTSDT", "TRTEDT", "RANDDT", "EOSDT", "EOTSTT", "EOSSTT", "DCT01RS"):
        cells = [ODD_CELLS[each] for each in rng.integers(len(ODD_CELLS), size=rng.integers(1, 4))]
        bds[column] = pd.Series([cells[each] for each in rng.integers(len(cells), size=80).repeat(3)], dtype=object)
    bds["EOTSTT"] = bds["EOTSTT"].mask(bds.index % 6 < 3, "COMPLETED") if seed % 2 else "COMPLETED"
    file = load_study({**study(**RUBIN), "output": {"imputed": "xpt"}})
    tables = read_data(file, bds).tables
    data = validate_study(file, tables).prepared
    assert data["a"].rows_used == bds["AVAL"].count()
    assert "inputs/bds.parquet" in input_files(file.study, tables, analysed_values(file.study, data))
