"""Values that are not what they seem, and columns that have no say, in every format."""

import bz2
import io
import json
import lzma
import sqlite3
import struct
import zlib
from contextlib import closing
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtbmi
from formats import ndjson, save
from reading import assert_reads_as, table_of, trial_of
from rtbmi.sources.cells.repairs import restore_decimals
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from trials import bds_trial

KEYS = {"visits": 2, "factors": ["SITE"]}
DATED = {**KEYS, "events": {"date": "TRTEDT"}}
BDS = bds_trial(n=8, visits=2, arms=("Placebo", "Médicament")).assign(SITE=lambda b: (b.index // 2 % 3) * 1.0)
BDS.loc[0, "AVAL"] = 0.0
FORMATS = ["bds.csv", "bds.parquet", "bds5.xpt", "bds.json", "bds.xlsx", "bds.rds", "frame", "database"]


@pytest.fixture(scope="module")
def clean():
    return trial_of(BDS, KEYS)


@pytest.fixture
def saved(tmp_path, monkeypatch):
    def saved(frame, name):
        if name == "database":
            with closing(sqlite3.connect(tmp_path / "a.db")) as database:
                frame.to_sql("bds", database, index=False, if_exists="replace")
            monkeypatch.setenv("TRIAL_URL", f"sqlite:///{tmp_path}/a.db")
            return {"url_env": "TRIAL_URL", "table": "bds"}
        if isinstance(frame, bytes | str):
            (tmp_path / name).write_bytes(frame if isinstance(frame, bytes) else frame.encode())
            return tmp_path / name
        return frame if name == "frame" else save(frame, tmp_path, name)

    return saved


def as_text(frame, mark="."):
    """With three places, so that each value could as well be a number of thousands."""
    written = {name: frame[name].map("{:.3f}".format).str.replace(".", mark) for name in ("AVAL", "BASE")}
    return frame.assign(**written).replace({"nan": "", f"0{mark}000": "0"})


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_an_unused_column_does_not_decide_the_decimal_mark(name, clean, saved):
    assert_reads_as(clean, saved(as_text(BDS).assign(ITEMS="1,2"), name), KEYS)
    commas = saved(as_text(BDS, ",").assign(VERSION="1.2"), name)
    with pytest.raises(rtbmi.InputError, match=r"Set data\.decimal"):
        trial_of(commas, KEYS)
    assert_reads_as(clean, commas, KEYS, decimal=",")


def test_nor_does_a_factor_or_one_stray_value(saved):
    sites = BDS.assign(SITE=BDS["SITE"].map("1,{:.0f}".format))
    assert_reads_as(trial_of(sites, KEYS), as_text(sites), KEYS)
    with pytest.raises(rtbmi.InputError, match="Its decimal mark is unclear"):
        trial_of(as_text(BDS).replace({"AVAL": {"0": "7,5"}}), KEYS)


def test_the_value_may_decide_for_the_baseline(clean, saved):
    mixed = as_text(BDS, ",").assign(AVAL=BDS["AVAL"]).astype({"SITE": int})
    assert_reads_as(clean, saved(mixed.to_csv(sep=";", decimal=","), "a.csv"), KEYS)


@pytest.mark.slow
def test_declared_numbers_outrank_a_setting_that_is_meant_for_another_file(clean, saved):
    decimals = as_text(BDS).assign(AVAL=lambda b: [Decimal(v) if v else None for v in b["AVAL"]], BASE=BDS["BASE"])
    typed = ndjson(as_text(BDS)).replace(b'"string"', b'"decimal"').replace(rb"\u00e9", "é".encode())
    for source in (decimals, saved(decimals, "bds.parquet"), saved(typed, "a.ndjson"), saved(BDS, "bds.csv")):
        assert_reads_as(clean, source, KEYS, decimal=",")
    assert_reads_as(clean, saved(typed, "a.ndjson"), KEYS, decimal=",", encoding="cp1251")


def test_text_among_stored_numbers(clean, saved):
    mixed = BDS.assign(AVAL=as_text(BDS, ",")["AVAL"].where(BDS.index == 2, BDS["AVAL"]))
    with pytest.raises(rtbmi.InputError, match=r"row 4, column AVAL: .* is text among numbers"):
        trial_of(saved(mixed, "bds.xlsx"), KEYS)
    assert_reads_as(clean, saved(mixed, "bds.xlsx"), KEYS, decimal=",")


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_the_zero_that_pandas_reads_from_xpt(name, clean, saved):
    through_pandas = BDS.replace({0.0: 16.0**-65})
    source = saved(through_pandas, name)
    if name == "bds.json":  # which pandas would round to 0
        source = saved(json.dumps(through_pandas.to_dict("records")), name)
    notes = assert_reads_as(clean, source, KEYS).notes
    assert name == "bds5.xpt" or [note[:16] for note in notes] == ["In SITE, 5.4e-79", "In AVAL, 5.4e-79"]


def test_that_zero_rounded_and_with_a_decimal_comma(clean, saved):
    text = BDS.astype({"SITE": int}).to_csv(sep=";", decimal=",").replace(";0,0;", ";5,40E-79;")
    assert_reads_as(clean, saved(text, "a.csv"), KEYS)
    assert_reads_as(clean, BDS.replace({0.0: 16.0**-65}).astype({"SITE": "category"}), KEYS)


def xpt(frame, tmp_path, length=8, **options):
    """The header and the rows of a file whose last column is AVAL, cut to `length` bytes."""
    frame = frame[[*frame.columns.drop("AVAL"), "AVAL"]]
    pyreadstat.write_xport(frame, tmp_path / "whole.xpt", file_format_version=5, **options)
    content = (tmp_path / "whole.xpt").read_bytes()
    width = sum(pyreadstat.read_xport(tmp_path / "whole.xpt")[1].variable_storage_width.values())
    start, at = content.index(b"HEADER RECORD*******OBS") + 80, content.index(b"AVAL    ") - 4
    rows = [content[start + row * width :][: width - 8 + length] for row in range(len(frame))]
    return content[:at] + struct.pack(">h", length) + content[at + 2 : start], b"".join(rows)


def cards(header, rows, fill=b" "):
    return header + rows + fill * (-len(rows) % 80)


@pytest.mark.slow
@pytest.mark.parametrize("length", [3, 4, 5, 6, 7])
def test_short_numbers_in_xpt(length, clean, saved, tmp_path):
    table = assert_reads_as(clean, saved(cards(*xpt(BDS, tmp_path, length)), "a.xpt"), KEYS)
    assert f"LENGTH {length}" in table.notes[0]
    assert not table.warnings


def test_digits_that_length_3_has_lost_are_warned_of(saved, tmp_path):
    source = saved(cards(*xpt(BDS.assign(AVAL=BDS["AVAL"] + 300), tmp_path, 3)), "a.xpt")
    assert "too short" in table_of(source, KEYS).warnings[0][1]


@pytest.mark.slow
def test_short_numbers_that_have_passed_into_another_format(clean, saved, tmp_path):
    short = pyreadstat.read_xport(io.BytesIO(cards(*xpt(BDS, tmp_path, 4))))[0]
    by_r = saved(short.to_csv(float_format="%.15g"), "r.csv")
    for source in (short, saved(short, "bds.csv"), by_r, BDS.astype({"AVAL": "float32"}).astype({"AVAL": float})):
        assert "fewer than 8 bytes" in assert_reads_as(clean, source, KEYS).notes[0]


@given(st.lists(st.decimals(-999, 999, places=2), min_size=1), st.integers(4, 7))
def test_any_short_number_is_restored(decimals, length):
    meant = np.array(decimals, float)
    dropped = np.uint64(64 - 8 * length)
    np.testing.assert_equal(
        restore_decimals((meant.view(np.uint64) >> dropped << dropped).view(float), length)[0], meant
    )


def test_numbers_that_lost_nothing_are_left_alone():
    rng = np.random.default_rng(1)
    for values in (rng.normal(size=50), rng.normal(size=50).astype("f4").astype(float), np.arange(99) / 64):
        np.testing.assert_equal(restore_decimals(values, None)[0], values)


def test_xpt_padded_with_zeros(saved, tmp_path):
    narrow = BDS.drop(columns=["AGE", "PARAMCD", "SITE"])[:26]
    expected, (header, rows) = trial_of(narrow, {"visits": 2}), xpt(narrow, tmp_path)
    assert -len(rows) % 80 > len(rows) / 26  # there is room for a row of zeros
    for content in (cards(header, rows, b"\0"), cards(header, rows).ljust(4096, b"\0")):
        assert assert_reads_as(expected, saved(content, "a.xpt"), {"visits": 2}).rows_read == 26
    with pytest.raises(rtbmi.InputError, match="cut short"):  # the rest was never written
        table_of(saved(cards(header, rows[:-210].ljust(len(rows), b"\0"), b"\0"), "a.xpt"), KEYS)


@pytest.mark.slow
def test_other_files_padded_with_zeros(clean, saved):
    text = BDS.to_csv(index=False).encode()
    for content, name in [(text, "a.csv"), (ndjson(BDS), "a.json"), (zlib.compress(ndjson(BDS)), "a.dsjc")]:
        assert_reads_as(clean, saved(content + b"\0" * 500, name), KEYS)
    assert_reads_as(clean, BDS.assign(AVISIT=BDS["AVISIT"].where(BDS.index > 9, BDS["AVISIT"] + "\0\0")), KEYS)
    with pytest.raises(rtbmi.InputError, match="not text"):
        table_of(saved(text[:-4] + b"\0" * 500, "a.csv"), KEYS)


def dated():
    """Half of the last doses are on the day of the last visit, and half a day before it. Europe's clocks change."""
    last = pd.Series(pd.Timestamp("2025-03-25") + pd.to_timedelta(BDS.index // 2, "D"))
    return BDS.assign(
        ADT=last - pd.to_timedelta(7 * (1 - BDS.index % 2), "D"), TRTEDT=last - pd.to_timedelta(BDS.index // 4 % 2, "D")
    )


@pytest.mark.slow
def test_a_declared_sas_date_is_not_taken_for_excels(saved, tmp_path):
    days = {name: (dated()[name] - pd.Timestamp("1960-01-01")).dt.days for name in ("ADT", "TRTEDT")}
    days["TRTEDT"][:2] = 32_873 + 365  # in 2051, for a subject who is still treated
    content = cards(*xpt(BDS.assign(**days), tmp_path, variable_format={"TRTEDT": "DATE9."}))
    assert_reads_as(trial_of(dated(), DATED), saved(content, "a.xpt"), DATED)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frame", "bds.parquet", "bds.csv"])
def test_dates_that_were_stored_as_instants(name, saved):
    def stored(zone, shown, hours=0):
        local = (dated()["TRTEDT"] + pd.Timedelta(hours=hours)).dt.tz_localize(zone)
        return saved(dated().assign(TRTEDT=local.dt.tz_convert(shown)), name)

    expected = trial_of(dated(), DATED)
    for zone, shown, hours in [("Asia/Tokyo",) * 2 + (0,), ("America/Denver",) * 2 + (23,), ("UTC", "UTC", 12)]:
        assert not assert_reads_as(expected, stored(zone, shown, hours), DATED).warnings
    assert "taken there" in assert_reads_as(expected, stored("Europe/Paris", "UTC"), DATED).warnings[0][1]
    assert "a day later" in table_of(stored("Asia/Tokyo", "UTC"), DATED).warnings[0][1]
    assert "a day earlier" in table_of(stored("UTC", "America/Denver"), DATED).warnings[0][1]


@pytest.mark.slow
def test_parquets_old_timestamps_are_instants_too(tmp_path):
    in_paris = dated().assign(TRTEDT=dated()["TRTEDT"].dt.tz_localize("Europe/Paris"))
    in_paris.to_parquet(tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert_reads_as(trial_of(dated(), DATED), tmp_path / "a.parquet", DATED)


ODD_CELLS = {
    "bad bytes": b"\x81\xff\xfe\xfd",
    "another encoding": "é".encode("cp1252"),
    "a zero byte": b"a\0b",
    "a long text": b"x" * 140_000,
    "a backslash": b'"C:\\"',
    "an error": b"#REF!",
}


@pytest.mark.slow
@pytest.mark.parametrize("odd", ODD_CELLS)
def test_an_odd_cell_that_is_not_used(odd, clean, saved):
    text = BDS.assign(NOTE="@").rename(columns={"USUBJID": "'USUBJID'"}).to_csv(index=False).replace("'", '"')
    source = saved(text.encode().replace(b"@", ODD_CELLS[odd], 1), "a.csv")
    assert not assert_reads_as(clean, source, KEYS).notes
    assert read_file(ReadRequest("file"), source)[0].rows_read == len(BDS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bds.json", "bds5.xpt", "bds.csv"])
def test_bad_bytes_and_names_that_are_not_used(name, clean, saved):
    content = saved(BDS.assign(ONE="@@@@", TWO=1.0, SIX=2.0, TEN=3.0), name).read_bytes()
    content = content.replace(b"@@@@", b"\x81\xff\xfe\xfd").replace(b"TWO", b"ONE")
    source = saved(content.replace(b"SIX", b"   ").replace(b"TEN", b"   "), name)
    assert_reads_as(clean, source, KEYS)
    assert read_file(ReadRequest("file"), source)[0].rows_read == len(BDS)


def test_a_used_name_that_two_sas_columns_have(saved):
    content = saved(BDS.assign(AVAX=1.0), "bds5.xpt").read_bytes().replace(b"AVAX", b"AVAL")
    with pytest.raises(rtbmi.InputError, match="More than one column has this name"):
        trial_of(saved(content, "a.xpt"), KEYS)


@pytest.mark.slow
def test_odd_columns_in_parquet_and_frames(clean, tmp_path):
    size = len(BDS)
    odd = {
        "LISTS": pa.array([[1, 2]] * size),
        "NESTED": pa.array([{"a": [1]}] * size),
        "MAP": pa.array([[("a", 1)]] * size, pa.map_(pa.string(), pa.int8())),
        "BLOB": pa.array([b"\x81\xff"] * size),
        "BYTES": pa.array([b"\x81\xff"] * size).view(pa.string()),
        "FOREVER": pa.array([2**31 - 1] * size, pa.date32()),
        "NEVER": pa.array([-(2**62)] * size, pa.timestamp("ms", "Mars/Olympus")),
        "": pa.nulls(size),
    }
    table = pa.Table.from_pandas(BDS)
    for name, array in [*odd.items(), ("BLOB", odd["LISTS"])]:
        table = table.add_column(0, name, array)
    pq.write_table(table, tmp_path / "a.parquet")
    cells = {"SETS": {1}, "ARRAYS": np.eye(2), "HALF": "\ud800", "FRAMES": BDS[:1], "COMPLEX": 1j, "SPAN": slice(1)}
    frame = BDS.assign(**{name: pd.Series([cell] * size, dtype=object) for name, cell in cells.items()})
    frame = frame.assign(**{name: pd.arrays.ArrowExtensionArray(odd[name]) for name in ("LISTS", "NESTED", "FOREVER")})
    for source in (tmp_path / "a.parquet", frame):
        assert not assert_reads_as(clean, source, KEYS).notes
    with pytest.raises(rtbmi.InputError, match="row 1, column FOREVER: This is not a valid value"):
        table_of(tmp_path / "a.parquet", {**KEYS, "covariates": ["FOREVER"]})
    with pytest.raises(rtbmi.InputError, match="2 rows for visit"):  # which looks at every column
        trial_of(pd.concat([frame, frame[:1]]), KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bds.csv", "bds.xlsx", "frame"])
def test_a_row_with_nothing_but_an_unused_cell(name, clean, saved):
    rows = pd.concat([BDS.drop(columns="PARAMCD"), pd.DataFrame({"NOTE": ["End of listing"]})])
    assert_reads_as(clean, saved(rows, name), KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bds.csv", "bds.xlsx"])
def test_a_last_column_with_no_name(name, clean, saved):
    assert_reads_as(clean, saved(BDS.assign(**{"": 5}), name), KEYS)
    assert_reads_as(clean, saved(BDS.assign(**{"": np.where(BDS.index == 3, "ask the site", "")}), name), KEYS)
    with pytest.raises(rtbmi.InputError, match="row 5: It has 9 cells"):  # as if a separator had pushed it there
        table_of(saved(BDS.assign(**{"": np.where(BDS.index == 3, "SCORE", "")}), name), KEYS)


def test_decimal_commas_are_not_taken_for_a_column_with_no_name(saved):
    for header, row in [("USUBJID,AVAL,", "S{},7,5"), ("USUBJID,AVAL", "10{},7,5"), ("USUBJID,AVAL", "S{},7,5")]:
        with pytest.raises(rtbmi.InputError, match="row 2: It has 3 cells"):
            table_of(saved("\n".join([header, *map(row.format, range(5))]), "a.csv"), KEYS)


def test_a_title_that_names_the_subject_column(clean, saved):
    assert_reads_as(clean, saved("Sorted by;USUBJID\nKey,USUBJID\n" + BDS.to_csv(index=False), "a.csv"), KEYS)


def test_a_spreadsheets_error_does_not_pass_for_a_visit():
    with pytest.raises(rtbmi.InputError, match='row 2, column AVISIT: "#REF!"'):
        table_of(BDS.assign(AVISIT=BDS["AVISIT"].mask(BDS.index == 1, "#REF!")), KEYS)


@pytest.mark.slow
def test_every_zlib_setting(saved):
    content = ndjson(BDS)
    expected = read_file(ReadRequest("file"), saved(content, "a.ndjson"))[0].frame
    packed = [zlib.compress(content, level, window) for level in (0, 1, 3, 9) for window in (9, 12, 15, 25, 31, -15)]
    packed += [
        zlib.compress(content[:999]) + zlib.compress(content[999:]),
        bz2.compress(content, 1),
        lzma.compress(content),
    ]
    for each in packed:
        pd.testing.assert_frame_equal(read_file(ReadRequest("file"), saved(each, "a.dsjc"))[0].frame, expected)


@pytest.mark.slow
def test_text_that_starts_as_zlib_does(clean, saved):
    for name in ("x^", "HK", "XG", "hC"):
        assert_reads_as(clean, saved(BDS.rename_axis(name).to_csv(), "a.csv"), KEYS)


def version_1_0(section, groups=("IG.BDS",)):
    metadata, *rows = map(json.loads, ndjson(BDS).splitlines())
    items = [{"name": "ITEMGROUPDATASEQ", "type": "integer"}, *metadata["columns"]]
    group = {"itemData": [[number, *row] for number, row in enumerate(rows, 1)], "records": len(rows), "items": items}
    return json.dumps({"datasetJSONVersion": "1.0.0", section: {"itemGroupData": dict.fromkeys(groups, group)}})


def test_dataset_json_1_0(clean, saved):
    for section in ("clinicalData", "referenceData"):
        assert_reads_as(clean, saved(version_1_0(section), "a.json"), KEYS)
    with pytest.raises(rtbmi.InputError, match="more than one dataset"):
        table_of(saved(version_1_0("clinicalData", ["IG.A", "IG.B"]), "a.json"), KEYS)


@pytest.mark.slow
def test_rows_as_objects(clean, saved):
    metadata = json.loads(ndjson(BDS).splitlines()[0])
    rows = [row.dropna().iloc[::-1].to_dict() for _, row in BDS.sort_values("AVAL", na_position="first").iterrows()]
    for lines in ([{**metadata, "rows": rows}], [metadata, *rows], [rows], rows):
        assert_reads_as(clean, saved("\n".join(map(json.dumps, lines)), "a.json"), KEYS)
    with pytest.raises(rtbmi.InputError, match='It has "aval", which the list of columns does not'):
        table_of(saved(json.dumps({**metadata, "rows": rows}).replace('"AVAL":', '"aval":'), "a.json"), KEYS)
