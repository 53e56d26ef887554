"""The fast way gives exactly what the readers give alone, and ordinary files take it."""

import csv
import gzip
import json
import random
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from formats import ndjson
from odd_files import outcome, random_csv, random_json, random_request
from rtbmi.schemas.study import Form
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers import sieves, to_table
from rtbmi.sources.readers.formats import readstat, xpt

pytestmark = pytest.mark.slow

REQUEST = ReadRequest("file", parameter_column="PARAMCD", parameters=frozenset(["P3"]))
ROWS = np.arange(2000)
BDS = pd.DataFrame(
    {
        "USUBJID": [f"S{row // 10}" for row in ROWS],
        "PARAM": "Urée, serum",
        "PARAMCD": [f"P{row % 10}" for row in ROWS],
        "AVAL": np.where(ROWS % 7, ROWS / 8, np.nan),
        "NOTE": np.where(ROWS % 3, None, 'said "no"; left'),
    }
)
BROKEN = BDS.assign(NOTE=np.where(ROWS % 3, "one line", "two\nlines"))


@pytest.fixture
def sifted(monkeypatch):
    """The number of rows in each block that the fast way vouches for. Blocks are made small."""
    sizes, wanted_rows = [], to_table._wanted_rows
    monkeypatch.setattr(
        to_table, "_wanted_rows", lambda block, keep: sizes.append(len(block)) or wanted_rows(block, keep)
    )
    monkeypatch.setattr(sieves, "FIRST_BLOCK", 100)
    monkeypatch.setattr(sieves, "BLOCK", 2000)
    monkeypatch.setattr(readstat, "CHUNK_CELLS", 3000)
    return sizes


def unsifted(request, path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sieves, "_LIKE_ASCII", re.compile("none"))
        patch.setattr(xpt, "_block", lambda *_: None)
        return outcome(request, path)


@pytest.mark.parametrize(("name", "write"), [("a.csv", random_csv), ("a.ndjson", random_json)])
def test_random_files(name, write, sifted, tmp_path, monkeypatch, request):
    path, fast, refused = tmp_path / name, 0, 0
    attempts = 3 * request.config.getoption("--fuzz")
    for seed in range(attempts):
        rng = random.Random(seed)
        path.write_bytes(write(rng))
        asked = random_request(rng)
        monkeypatch.setattr(sieves, "BLOCK", rng.choice([1, 150, 600]))
        sifted.clear()
        found = outcome(asked, path)
        fast += bool(sifted)
        refused += "refused" in found
        assert found == unsifted(asked, path), seed
    assert fast > attempts / 4
    assert attempts / 10 < refused < attempts * 3 / 4


def as_csv(bds=BDS, **options):
    return bds.to_csv(**{"index": False, "lineterminator": "\n", **options}).encode()


def as_objects(leave_out_nulls):
    rows = json.loads(BDS.to_json(orient="records"))
    rows = [{name: cell for name, cell in row.items() if cell is not None or not leave_out_nulls} for row in rows]
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows).encode()


ORDINARY = {
    "plain.csv": as_csv(),
    "together.csv": as_csv(BDS.sort_values("PARAMCD", kind="stable")),
    "quoted.csv": as_csv(quoting=csv.QUOTE_NONNUMERIC, index=True),
    "write.table.txt": as_csv(
        BDS, na_rep="NA", sep=" ", quoting=csv.QUOTE_NONNUMERIC, doublequote=False, escapechar="\\"
    ),
    "windows.csv": b"\xef\xbb\xbf" + as_csv(lineterminator="\r\n"),
    "western.csv": as_csv().decode().encode("cp1252"),
    "semicolons.csv": as_csv(sep=";", decimal=","),
    "tabs.tsv": as_csv(sep="\t"),
    "packed.csv.gz": gzip.compress(as_csv()),
    "line breaks.csv": as_csv(BROKEN),
    "empty lines.csv": b"Title\n\n" + as_csv().replace(b"\nS", b"\n\nS", 1500),
    "trailing separators.csv": as_csv().replace(b"\n", b",\n"),
    "one odd line.csv": as_csv().replace(b"\nS20,", b'\nS2"0,', 1) + b"\x1a",
    "plain.ndjson": ndjson(BDS),
    "compact.ndjson": ndjson(BROKEN).replace(b", ", b","),
    "windows.ndjson": b"\xef\xbb\xbf" + ndjson(BDS).replace(b"\n", b"\r\n\r\n"),
    "packed.dsjc": gzip.compress(ndjson(BDS)),
    "objects.jsonl": as_objects(leave_out_nulls=False),
    "sparse objects.jsonl": as_objects(leave_out_nulls=True),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files_take_the_fast_way(name, sifted, tmp_path):
    (tmp_path / name).write_bytes(ORDINARY[name])
    found = outcome(REQUEST, tmp_path / name)
    assert sum(sifted) > 0.85 * len(BDS)
    assert found["parameters"] == BDS["PARAMCD"].value_counts().to_dict()
    assert found == unsifted(REQUEST, tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("a.csv", as_csv(BROKEN).replace(b"\nS150,", b"\nS150,7,", 1), "row 1502.*It has 6 cells"),
        ("a.csv", as_csv(BROKEN) + b'S,x,P0,1,"5\n' + b"S,x,P0,1,y\n" * 2, "line 2669.*not closed"),
        ("a.csv", as_csv().replace(b"\nS150,", b"\n" + b"\0" * 300, 1), "line 1502.*not text"),
        ("a.ndjson", ndjson(BDS).replace(b'["S150",', b"[", 1), "row 1501.*not a list of 5"),
        ("a.ndjson", ndjson(BDS).replace(b'["S150",', b"[0150,", 1), "after row 1500.*Not valid JSON"),
    ],
    ids=range(5),
)
def test_a_fault_in_another_parameters_row_is_refused_with_its_place(name, content, why, sifted, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert re.search(why, outcome(REQUEST, tmp_path / name)["refused"])
    assert sum(sifted) > 1200


def test_what_looks_like_a_byte_order_mark_is_text_within_a_file(sifted, tmp_path):
    (tmp_path / "a.csv").write_text("PARAMCD,USUBJID\n" + "ï»¿P3,S1\n" * 900, "cp1252")
    found = outcome(replace(REQUEST, form=Form(encoding="cp1252")), tmp_path / "a.csv")
    assert found["parameters"] == {"ï»¿P3": 900}


@pytest.mark.parametrize("codes", [["P3", "p3", "", "É", "P4"], [3.0, 4.0, np.nan]])
@pytest.mark.parametrize("wanted", [None, "P3", "3"])
def test_xpt(codes, wanted, sifted, tmp_path):
    bds = BDS.assign(PARAMCD=random.Random(0).choices(codes, k=len(BDS)))
    pyreadstat.write_xport(bds, tmp_path / "a.xpt", file_format_version=5)
    request = ReadRequest("file", parameter_column="PARAMCD", parameters=frozenset([wanted]))
    found = outcome(request, tmp_path / "a.xpt")
    assert sum(sifted) == found["rows_read"] == len(BDS)
    assert found == unsifted(request, tmp_path / "a.xpt")
