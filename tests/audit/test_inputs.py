"""The stored inputs have the columns that only the imputed data and the figures read."""

import pytest

from exports import adam_trial
from rtbmi.audit.inputs import used_tables
from rtbmi.sources.extract import read_data
from rtbmi.sources.readers import to_table
from rtbmi.sources.settings.study_file import load_study
from trials import study


@pytest.mark.parametrize("is_large", [False, True])
def test_they_are_kept_and_no_others(is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(to_table, "ALL_COLUMNS_UP_TO", 0)
    dates = dict.fromkeys(["TRTSDT", "TRTEDT", "RANDDT", "EOSDT", "BRTHDT"], "2025-01-01")
    bds, file = adam_trial().assign(EOTSTT="COMPLETED", **dates), load_study(study())
    stored = used_tables(file.study, read_data(file, bds).tables)["bds"].frame
    assert set(bds.columns) - set(stored.columns) == {"AGE", "SITE", "ITTFL", "BRTHDT"}
