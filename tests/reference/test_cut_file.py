"""A check that is otherwise made only on a public trial, which a plain clone lacks."""

import gzip
from pathlib import Path

import pytest

import rtbmi

FROM_HAVEN = Path(__file__).parents[1] / "sources" / "readers" / "formats" / "from_r" / "pages.sas7bdat.gz"


def test_a_sas7bdat_that_lacks_its_last_rows_is_refused(tmp_path):
    path = tmp_path / "cut.sas7bdat"
    path.write_bytes(gzip.decompress(FROM_HAVEN.read_bytes())[:-4096])
    analysis = {"id": "primary", "visits": ["Week 4"], "reference": "Placebo"}
    with pytest.raises(rtbmi.InputError, match=r"cut\.sas7bdat: Cannot be read"):
        rtbmi.analyze({"version": 3, "study": {"id": "CUT"}, "data": {"bds": str(path)}, "analysis": [analysis]})
