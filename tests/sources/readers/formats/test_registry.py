"""A new format needs only its reader and a line in the registry."""

import gzip

import pandas as pd
import pytest

import rtbmi
from rtbmi.sources.raw_table import RawTable
from rtbmi.sources.readers.formats.registry import FORMATS, FileFormat
from trials import EXACT, bds_trial, study

BDS = bds_trial(n=12)


def as_toy(frame):
    """A line for each column: its name, then its cells."""
    lines = [" ~ ".join([name, *map(str, cells)]) for name, cells in frame.items()]
    return "\n".join(lines).encode()


def read_toy(request, stream):
    columns = [line.split(" ~ ") for line in stream.read().decode().splitlines()]
    header, *rows = zip(*columns, strict=True)
    return RawTable(header, rows)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr("rtbmi.sources.readers.files.FORMATS", [*FORMATS, FileFormat((".toy",), read_toy)])


def analyse(path):
    return rtbmi.analyze({**study(**EXACT), "data": {"bds": str(path)}}).table


@pytest.mark.slow
@pytest.mark.parametrize(("name", "pack"), [("bds.toy", bytes), ("BDS.TOY.gz", gzip.compress)])
def test_a_registered_format_gives_the_result_of_the_csv(name, pack, registered, tmp_path):
    BDS.to_csv(tmp_path / "bds.csv", index=False)
    (tmp_path / name).write_bytes(pack(as_toy(BDS)))
    pd.testing.assert_frame_equal(analyse(tmp_path / name), analyse(tmp_path / "bds.csv"), check_exact=True)


def test_it_is_offered_for_a_file_of_no_known_format(registered, tmp_path):
    with pytest.raises(rtbmi.InputError, match=r'names no known format.*"\.csv".*"\.toy"'):
        analyse(tmp_path / "bds.other")
