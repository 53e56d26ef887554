"""A sas7bdat that is read a few pages at a time gives what pyreadstat finds in the whole."""

import gzip
import io
import struct
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

import rtbmi
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.readers.formats import readstat, sas7bdat
from rtbmi.sources.readers.formats.sas7bdat import find_pages
from shared import SHARED, needs_shared

FROM_HAVEN = gzip.decompress((Path(__file__).with_name("from_r") / "pages.sas7bdat.gz").read_bytes())


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(readstat, "CHUNK_CELLS", 1)
    monkeypatch.setattr(sas7bdat, "UNSPLIT_CELLS", 500)


def assert_read_as_a_whole(content, folder):
    path = folder / "a.sas7bdat"
    path.write_bytes(content)
    whole = pyreadstat.read_sas7bdat(path)[0].rename(columns=str.upper)
    pd.testing.assert_frame_equal(read_file(ReadRequest("file"), path)[0].frame, whole.set_axis(whole.index + 1))


def test_pages_of_rows_alone(tmp_path, monkeypatch):
    monkeypatch.delattr(sas7bdat, "UNSPLIT_CELLS")  # so that reading it unsplit would fail
    assert len(find_pages(io.BytesIO(FROM_HAVEN)).rows) > 2
    assert_read_as_a_whole(FROM_HAVEN, tmp_path)


@needs_shared
def test_a_file_from_sas_whose_first_page_has_rows_too(tmp_path, monkeypatch):
    monkeypatch.delattr(sas7bdat, "UNSPLIT_CELLS")  # so that reading it unsplit would fail
    assert_read_as_a_whole((SHARED / "data" / "antidepressant.sas7bdat").read_bytes(), tmp_path)


def test_pages_that_disagree_with_the_header_are_left_to_pyreadstat(tmp_path):
    def declaring(rows):
        assert FROM_HAVEN.count(struct.pack("<Q", 700)) == 1
        return FROM_HAVEN.replace(struct.pack("<Q", 700), struct.pack("<Q", rows))

    assert_read_as_a_whole(declaring(690), tmp_path)
    (tmp_path / "b.sas7bdat").write_bytes(declaring(710))
    with pytest.raises(rtbmi.InputError, match="expected number of rows"):
        read_file(ReadRequest("file"), tmp_path / "b.sas7bdat")
