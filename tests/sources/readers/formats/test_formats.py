import pandas as pd
import pytest

import rtbmi
from formats import WRITERS, save
from rtbmi.sources.cells.text import texts
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from shared import SHARED, needs_shared
from trials import RUBIN, bds_trial, study

KEYS = {**RUBIN, "factors": ["SITE"], "covariates": ["AGE"]}


def from_file(path):
    return rtbmi.analyze({**study(**KEYS), "data": {"bds": str(path)}}).table


@pytest.fixture(scope="module")
def bds():
    bds = bds_trial(gaps=0.1)
    bds.loc[0, "AVAL"] = 0.0  # which some XPT readers turn into 5.4e-79
    return bds


@pytest.fixture(scope="module")
def expected(bds):
    return rtbmi.analyze(study(**KEYS), bds=bds).table


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_result(name, bds, expected, tmp_path):
    pd.testing.assert_frame_equal(from_file(save(bds, tmp_path, name)), expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_not_what_it_says_is_refused(name, tmp_path):
    (tmp_path / name).write_bytes(b"\x00\x9c\xff nonsense" * 50)
    with pytest.raises(rtbmi.InputError, match=name):
        from_file(tmp_path / name)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("extension", ["json", "ndjson", "dsjc"])
def test_cdiscs_own_files_hold_the_same_table(extension):
    ours, theirs = (read_file(ReadRequest("file"), SHARED / "data" / f"adsl.{e}")[0].frame for e in (extension, "xpt"))
    for column in ("USUBJID", "TRT01P", "SITEGR1", "AGE", "WEIGHTBL", "ITTFL"):
        assert list(texts(ours[column])) == list(texts(theirs[column]))
