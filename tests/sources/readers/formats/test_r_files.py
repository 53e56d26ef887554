"""Files that R itself wrote, with from_r/make.R. Each holds the trial of trial.csv."""

import gzip
import struct
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rtbmi
from reading import assert_reads_as, table_of, trial_of
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file

FOLDER = Path(__file__).with_name("from_r")
KEYS = {"visits": 2, "factors": ["SITE"], "covariates": ["AGE"], "events": {"date": "TRTEDT"}}


@pytest.fixture(scope="module")
def clean():
    return trial_of(FOLDER / "trial.csv", KEYS)


def frame(name):
    return {"path": str(FOLDER / "columns.rda"), "sheet": name}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("bzip2.rds", "list.rds", "ascii.rds", "hexadecimal.rds", "native.rds", "version2.rda", "ascii.RData"),
        *("zstd.rds", "zstd.rda", "arrow.rds"),
        *("spaces.txt", "empty-cells.txt", "tabs.tsv", "row-names.csv", "semicolons.csv", "trial.sas7bdat.gz"),
    ],
)
def test_each_way_of_saving(name, clean):
    table = assert_reads_as(clean, FOLDER / name, KEYS)
    assert not (table.notes or table.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("odd_columns", "tibble", "data_table", "grouped", "factors", "integer64", "missing_values", "missing_range"),
        *("tagged", "wrapped", "units", "latin1", "zoned", "posixlt", "no_zone_west"),
    ],
)
def test_each_class_of_column(name, clean):
    table = assert_reads_as(clean, frame(f"same${name}"), KEYS)
    assert not table.warnings
    assert any("declares to be missing" in note for note in table.notes) == name.startswith("missing")


def test_a_baseline_in_hours_is_brought_to_the_values_days(clean):
    assert trial_of(frame("same$difftime"), KEYS)["baseline"] == pytest.approx(clean["baseline"], rel=1e-15)


@pytest.mark.slow
def test_midnights_east_of_greenwich_with_no_zone(clean):
    (warning,) = assert_reads_as(clean, frame("others$no_zone_east"), KEYS).warnings
    assert "time zone was not stored" in warning[1]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("no_zone_times", "may be a day out"),
        ("only_labelled", '9.99 is labelled "Not done"'),
        ("unknown_class", "yearmon"),
    ],
)
def test_what_may_be_misread_is_warned_of(name, words):
    (warning,) = table_of(frame(f"others${name}"), KEYS).warnings
    assert words in warning[1]


@pytest.mark.parametrize(
    ("name", "words"),
    [("two_units", "AVAL is in g, but BASE is in mg"), ("matrix", "column AVAL: It does not have one plain value")],
)
def test_what_cannot_be_read_is_refused(name, words):
    with pytest.raises(rtbmi.InputError, match=words):
        table_of(frame(f"others${name}"), KEYS)


def test_compact_vectors():
    table, _ = read_file(ReadRequest("file", sheet="others$compact"), FOLDER / "columns.rda")
    assert table.frame.fillna("").to_dict("list") == {
        "USUBJID": ["0.333333333333333", "", "2.5"],
        "DOWN": [3, 2, 1],
        "SORTED": [1.5, 2.5, 3.5],
    }


def test_several_objects(clean):
    workspace = FOLDER / "workspace.RData"
    assert '"trial" is read' in assert_reads_as(clean, workspace, KEYS, adsl=workspace).notes[0]
    with pytest.raises(rtbmi.InputError, match=r'more than one data frame\. Choose from "same\$odd_columns", '):
        table_of(FOLDER / "columns.rda", KEYS)


def test_odd_columns_do_not_stop_a_first_look():
    assert read_file(ReadRequest("file"), FOLDER / "bzip2.rds")[0].rows_read == 24


def test_missing_codes_that_r_declares_in_parquet(clean, tmp_path):
    table = pa.Table.from_pandas(pd.read_csv(FOLDER / "trial.csv").fillna({"AVAL": 95}))
    described = {
        "ARROW:extension:name": "arrow.r.vctrs",
        "ARROW:extension:metadata": (FOLDER / "missing-range.bin").read_bytes(),
    }
    schema = pa.schema([field.with_metadata(described) if field.name == "AVAL" else field for field in table.schema])
    pq.write_table(table.cast(schema), tmp_path / "a.parquet")
    assert_reads_as(clean, tmp_path / "a.parquet", KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("length", [3, 4, 7])
def test_short_numbers_in_sas7bdat(length, clean, tmp_path):
    """haven writes 8 bytes, so AVAL, which ends the row, is described again as only its leading ones."""
    content = gzip.decompress((FOLDER / "trial.sas7bdat.gz").read_bytes())
    offset = 4 + 11 + 6 + 10 + 10 + 3 * 8
    whole, short = (struct.pack("<QI", offset + 8 - size, size) for size in (8, length))
    assert content.count(whole) == 1
    (tmp_path / "a.sas7bdat").write_bytes(content.replace(whole, short))
    assert f"LENGTH {length}" in assert_reads_as(clean, tmp_path / "a.sas7bdat", KEYS).notes[0]
