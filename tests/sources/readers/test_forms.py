"""Each ordinary way of saving data gives exactly the clean file's result, or a message naming the setting."""

import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import rtbmi
from formats import ndjson
from trials import RUBIN, study, to_bds, toml, wide_trial

pytestmark = pytest.mark.slow

KEYS = {**RUBIN, "factors": ["SITE"], "population": "ITTFL"}


@pytest.fixture(scope="module")
def wide():
    wide = wide_trial(gaps=0.1, arms=("Placebo", "Médicament")).assign(USUBJID=np.arange(995, 1075), ITTFL="Y")
    values = wide.filter(regex="BASE|Week").columns
    wide[values] = (wide[values] * 50).round(1)  # on both sides of 1,000
    return wide


@pytest.fixture(scope="module")
def bds(wide):
    return to_bds(wide).assign(DTYPE=np.nan)


@pytest.fixture(scope="module")
def clean(bds):
    return rtbmi.analyze(study(**KEYS), bds=bds).table


def analyse(path, content=None, keys=KEYS, **data):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rtbmi.analyze({**study(**keys), "data": {"bds": path, **data}})


def same(results, clean):
    pd.testing.assert_frame_equal(results.table, clean, rtol=0, atol=0)


def csv(bds, **options):
    return bds.to_csv(index=False, **options)


def grouped(bds, separator, mark):
    def written(value):
        return "" if np.isnan(value) else f"{value:,.1f}".translate(str.maketrans({",": separator, ".": mark}))

    return bds.assign(AVAL=bds["AVAL"].map(written), BASE=bds["BASE"].map(written))


FORMS = {
    **{
        name: lambda b, e=name: csv(b).encode(e) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    **{f"separator {s!r}": lambda b, s=s: csv(b, sep=s) for s in ";\t|"},
    **{f"line end {e!r}": lambda b, e=e: csv(b, lineterminator=e) for e in ("\r\n", "\r", "\r\r\n")},
    **{f"missing {m}": lambda b, m=m: csv(b, na_rep=m) for m in (".", ".A", "NA", "#N/A")},
    **{
        f"1{s}234{m}5": lambda b, s=s, m=m: csv(grouped(b, s, m), sep=";")
        for s, m in (",.", ".,", " ,", "\u202f,", "'.")
    },
    "quoted decimal commas": lambda b: csv(b, decimal=","),
    "title": lambda b: "Study 301, listing by USUBJID\nMade on 1 March;;\n\n" + csv(b),
    "Excel's separator line": lambda b: "sep=;\n" + csv(b, sep=";"),
    "empty rows": lambda b: csv(b).replace("\n1003,", "\n\n,,,,,,,,,\n   \n1003,") + "\n,,\n\x1a",
    "trailing separators": lambda b: csv(b).replace("\n", ",,\n"),
    "trailing separators, not in the header": lambda b: csv(b).replace("\n", ",\n").replace(",\n", "\n", 1),
    "lower case": lambda b: csv(b.assign(ITTFL="y", AVISIT=b["AVISIT"].str.lower()).rename(columns=str.lower)),
    "padding": lambda b: csv(b).replace(",", " ,   "),
    "leading zeros": lambda b: csv(b.assign(USUBJID=b["USUBJID"].map("{:06}".format))),
    "identifiers as 1503.0": lambda b: csv(b.astype({"USUBJID": float})),
    "a region called NA": lambda b: csv(b.replace({"North": "NA"})),
    "R's row names": lambda b: b.to_csv(na_rep="NA"),
    "decomposed accents": lambda b: csv(b).replace("é", "e\u0301", 30),
    "gzip, unannounced": lambda b: gzip.compress(csv(b).encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_files(form, bds, clean, tmp_path):
    same(analyse(tmp_path / "données de l'essai.CSV", FORMS[form](bds)), clean)


def test_reading_as_windows_1252_is_reported(bds, tmp_path):
    assert "read as Windows-1252" in str(analyse(tmp_path / "a.csv", csv(bds).encode("cp1252")).findings[0])


def xpt_in(bds, path, text, encoding):
    """pyreadstat writes UTF-8 only, so the arm's name is put in afterwards."""
    pyreadstat.write_xport(bds.replace({"Médicament": "@" * 20}), path, file_format_version=5)
    return path.read_bytes().replace(b"@" * 20, text.encode(encoding).ljust(20))


@pytest.mark.parametrize(
    ("arm", "encoding"), [("プラセボ以外", "shift_jis"), ("试验药", "gbk"), ("Препарат", "cp1251")]
)
def test_other_encodings_need_the_setting(arm, encoding, bds, clean, tmp_path):
    files = {
        "a.csv": csv(bds).replace("Médicament", arm).encode(encoding),
        "a.xpt": xpt_in(bds, tmp_path / "a.xpt", arm, encoding),
    }
    for name, content in files.items():
        with pytest.raises(rtbmi.InputError, match=r"Set data\.encoding"):
            analyse(tmp_path / name, content)
        same(analyse(tmp_path / name, encoding=encoding), clean.replace({"Médicament": arm}))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_western_text_in_xpt(encoding, bds, clean, tmp_path):
    same(analyse(tmp_path / "a.XPT", xpt_in(bds, tmp_path / "a.XPT", "Médicament", encoding)), clean)


def test_large_files_are_read_in_chunks(bds, clean, tmp_path, monkeypatch):
    for name, size in [
        ("formats.readstat.CHUNK_CELLS", 170),
        ("to_table.CHUNK_CELLS", 170),
        ("to_table.ALL_COLUMNS_UP_TO", 900),
        ("formats.dataset_json.PIECE", 7),
    ]:
        monkeypatch.setattr(f"rtbmi.sources.readers.{name}", size)
    both = pd.concat([bds, bds.assign(PARAMCD="OTHER")]).sort_index()
    keys = {**KEYS, "parameter": "SCORE"}
    same(analyse(tmp_path / "a.xpt", xpt_in(both, tmp_path / "a.xpt", "Médicament", "utf-8"), keys), clean)
    same(analyse(tmp_path / "a.csv", csv(both), keys), clean)
    metadata, *rows = map(json.loads, ndjson(both).splitlines())
    same(analyse(tmp_path / "a.json", json.dumps({"rows": rows, **metadata}, indent=1).encode("utf-16"), keys), clean)


def test_a_mark_that_could_be_either_is_never_guessed(bds, tmp_path):
    whole = bds.assign(AVAL=(bds["AVAL"] + 2000).round(), BASE=(bds["BASE"] + 2000).round(), AGE=1)
    expected = rtbmi.analyze(study(**KEYS), bds=whole).table
    for separator, mark in (",.", ".,"):
        content = csv(grouped(whole, separator, "#"), sep=";").replace("#0", "")
        with pytest.raises(rtbmi.InputError, match=r"Set data\.decimal"):
            analyse(tmp_path / "a.csv", content)
        same(analyse(tmp_path / "a.csv", decimal=mark), expected)
    with pytest.raises(rtbmi.InputError, match=r'"12,5", which is not a finite number\. Its decimal mark'):
        analyse(
            tmp_path / "a.csv",
            csv(bds.astype({"AVAL": object}).assign(AVAL=lambda b: b["AVAL"].mask(b.index == 4, "12,5"))),
        )


def test_zeros_lost_from_one_file_only(wide, bds, clean):
    adsl = wide[["USUBJID", "TRT01P"]].assign(USUBJID=wide["USUBJID"].map("{:06}".format))
    results = rtbmi.analyze(study(**KEYS), bds=bds, adsl=adsl)
    same(results, clean)
    assert '"1000" to "001000"' in str(results.findings[0])


def test_wide_files(wide, clean, tmp_path):
    same(analyse(tmp_path / "a.csv", csv(wide, sep=";", decimal=",")), clean)
    with pytest.raises(rtbmi.InputError, match=r'row 2 \(column WEEK 1\), subject "995": The value is "lost"'):
        analyse(tmp_path / "a.csv", csv(wide.assign(**{"Week 1": "lost"})))


def test_workbooks(wide, bds, clean, tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Notes"]}).to_excel(book, sheet_name="Notes")
        bds.to_excel(book, sheet_name="ADLB", index=False, startrow=3, startcol=1, na_rep="#N/A")
        book.sheets["ADLB"]["A1"] = "Study 301"
    same(analyse(path), clean)
    with pd.ExcelWriter(path, mode="a") as book:
        wide[["USUBJID", "TRT01P"]].to_excel(book, sheet_name="ADSL", index=False)
    with pytest.raises(rtbmi.InputError, match='Choose from "Notes", "ADLB", "ADSL" with'):
        analyse(path)
    sheets = {role: {"path": str(path), "sheet": sheet} for role, sheet in (("bds", "adlb"), ("adsl", "ADSL"))}
    same(analyse(path, **sheets), clean)
    book = openpyxl.load_workbook(path)
    book["ADLB"]["I9"] = "=1+1"
    book.save(path)
    with pytest.raises(rtbmi.InputError, match="cell I9: The formula has no saved value"):
        analyse(path, **sheets)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_from_notepad(encoding, bds, clean, tmp_path):
    (tmp_path / "my données").mkdir()
    (tmp_path / "my données" / "new.csv").write_text(csv(bds), "utf-8")
    text = toml(study(**KEYS)) + '[data]\nbds = ".\\my données\\new.csv"\n'
    (tmp_path / "study.toml").write_text(text, encoding, newline="\r\n")
    same(rtbmi.analyze(tmp_path / "study.toml"), clean)


def test_the_date_order_setting(bds):
    dated = bds.assign(ADT=bds["AVISIT"].str[-1].map("01/0{}/2025".format), TRTEDT="2025-02-15")
    keys = study(events={"date": "TRTEDT"}, **RUBIN)
    with pytest.raises(rtbmi.InputError, match=r"set data\.date_order"):
        rtbmi.analyze(keys, bds=dated)
    found = [rtbmi.analyze({**keys, "data": {"date_order": order}}, bds=dated).findings for order in ("dmy", "mdy")]
    late = [sum(finding.severity == "warning" for finding in findings) for findings in found]
    assert late == [1, 0]  # the warning that every endpoint is post-event
