"""What cannot be read is refused with its place, and nothing but InputError ever comes out."""

import contextlib
import gzip
import random
import resource
import subprocess
import sys

import numpy as np
import pytest

import rtbmi
from formats import WRITERS, damaged, save
from rtbmi.sources.extract import read_data
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from shared import SHARED, needs_shared
from trials import bds_trial, prepared, study, toml, write_study


def refusal(path):
    with pytest.raises(rtbmi.InputError) as caught:
        read_file(ReadRequest(path.name), path)
    assert path.name in str(caught.value)
    return str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in WRITERS if name != "bds.csv"])
def test_a_file_cut_short(name, tmp_path):
    path = save(bds_trial(), tmp_path, name)
    whole = path.read_bytes()
    for size in (0, 100, len(whole) // 160 * 80, len(whole) - 83):
        path.write_bytes(whole[:size])
        assert ("is empty" in refusal(path)) == (size == 0)


@needs_shared
def test_a_sas7bdat_cut_short(tmp_path):
    (tmp_path / "a.sas7bdat").write_bytes((SHARED / "data" / "antidepressant.sas7bdat").read_bytes()[:-9000])
    assert refusal(tmp_path / "a.sas7bdat")


def test_dataset_json_must_hold_the_records_that_it_declares(tmp_path):
    path = save(bds_trial(), tmp_path, "bds.ndjson")
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))
    assert "declares 240 records but holds 239" in refusal(path)


@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("a.xpt", b"**COMPRESSED** **COMPRESSED** " * 9, "CPORT"),
        ("a.csv", b"USUBJID,AVAL\n", "no rows of data"),
        ("a.csv", b"USUBJID,AVAL\n1,2\n2,3,5\n", "row 3: It has 3 cells, and the header has 2"),
        ("a.csv", b'USUBJID,NOTE\n1,"5 inches\n2,x\n3,y\n', "line 2: Not well-formed CSV: a quotation mark"),
        ("a.csv", "USUBJID,ARM\n1,a\n2,试验药\n".encode("gbk"), "row 3, column ARM: The text is not all UTF-8"),
        ("a.json", b'{"clinicalData": {}}', "Not Dataset-JSON"),
        ("a.xls", b"anything", "names no known format"),
    ],
)
def test_files_that_are_not_what_they_seem(name, content, why, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert why in refusal(tmp_path / name)


def test_two_datasets_in_one_xpt(tmp_path):
    path = save(bds_trial(), tmp_path, "bds5.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    assert "more than one dataset" in refusal(path)


@pytest.mark.slow
@pytest.mark.parametrize("value", ["<0.5", "inf", np.inf, "1e999", 1e300, "7.1%", "10²", "1_000", "0x1A", True])
def test_values_that_are_not_numbers(value):
    bds = bds_trial().astype({"AVAL": object})
    bds.loc[4, "AVAL"] = value
    with pytest.raises(rtbmi.InputError, match=r'row 5, subject "S0001": AVAL is .*not a finite number'):
        prepared(bds)


def test_arms_that_differ_only_in_case():
    bds = bds_trial()
    bds.loc[:2, "TRT01P"] = "PLACEBO"
    with pytest.raises(rtbmi.InputError, match=r'"PLACEBO" \(subject "S0000"\), "Placebo"'):
        prepared(bds)


def test_warnings():
    bds = bds_trial(n=60).assign(AVALU="%", AVISITN=lambda b: b["AVISIT"].map({"Week 1": 1, "Week 2": 8, "Week 3": 3}))
    assert not prepared(bds.drop(columns="AVISITN")).findings
    bds.loc[0, ["AVAL", "AVALU"]] = 999, "mmol/mol"
    bds.loc[(bds["AVISIT"] == "Week 3") & (bds.index > 120), "AVAL"] = np.nan
    bds.loc[3:5, "USUBJID"] = "s0000"
    bds.loc[6, "AVISIT"] = "Wk01"
    text = "\n".join(map(str, prepared(bds).findings))
    for expected in [
        'mixed units: "%" (as in row 2), "mmol/mol" (as in row 1)',
        'visit "Week 1": Extreme outliers (1): 999 (subject "S0000")',
        '"Week 2" (8) is listed before "Week 3" (3)',
        "of its endpoints are missing",
        'row 7, subject "S0002": AVISIT is "Wk01", which is not analysed, and the subject has no "Week 1"',
        'different subjects: "S0000", "s0000"',
    ]:
        assert expected in text


PAST_THE_LIMITS = """
import sys, rtbmi
for path in sys.argv[1:]:
    try:
        rtbmi.analyze(path)
    except rtbmi.InputError as error:
        print(str(error)[:300].replace("\\n", " "))
"""


@pytest.mark.slow
def test_past_a_limit_input_is_refused_within_caps_on_memory_and_time(tmp_path):
    bds = bds_trial(n=150).assign(CENTRE=lambda b: b["USUBJID"])
    cases = {
        "less than or equal to 100000": {"imputations": 10**12},
        "key resamples": {"resamples": 10**12},
        "at most 60": {"visits": [str(visit) for visit in range(5000)]},
        "300 levels; the limit is 200": {"factors": ["CENTRE"]},
        "cells; the limit is 300,000": {"tipping": {"Active": [0, 1, 1e-9], "Placebo": [0, 1e9, 1]}},
        "the limit is 20,000,000": {"resamples": 10**5, "bootstrap_imputations": 10**5},
        "the limit is 16,000,000,000": {},
        "unpacks past the limit": {},
        "limit of 4,000,000 characters": {},
    }
    studies = [write_study(tmp_path / str(number), bds, **keys) for number, keys in enumerate(cases.values())]
    with studies[-3].with_name("bds.csv").open("wb") as sparse:
        sparse.truncate(10**11)
    studies[-2].with_name("bds.csv").write_bytes(gzip.compress(b"," * 10**7) * 2000)  # 20 GB
    studies[-1].with_name("bds.csv").write_bytes(b"x," * 10**7)

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    command = [sys.executable, "-c", PAST_THE_LIMITS, *studies]
    process = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, env={"OPENBLAS_NUM_THREADS": "1"})
    assert process.returncode == 0, process.stderr
    for expected, message in zip(cases, process.stdout.splitlines(), strict=True):
        assert expected in message


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bds.csv", "bds.json", "bds.ndjson", "bds5.xpt", "study.toml"])
def test_fuzzing(name, tmp_path, request):
    bds = bds_trial(n=12, visits=2).assign(ADT="04MAR2025", TRTEDT="31/01/2026", DTYPE="", ANL01FL="Y", CHG=np.nan)
    data = save(bds, tmp_path, name if name in WRITERS else "bds.csv")
    keys = study(
        2, covariates=["AGE"], where={"ANL01FL": "Y"}, events={"date": "TRTEDT"}, tipping={"Active": [0, 1, 1]}
    )
    (tmp_path / "study.toml").write_text(toml({**keys, "data": {"bds": data.name}}))
    whole, rng, accepted = (tmp_path / name).read_bytes(), random.Random(name), 0
    for attempt in range(request.config.getoption("--fuzz")):
        (tmp_path / name).write_bytes(damaged(whole, rng) if attempt else whole)
        with contextlib.suppress(rtbmi.InputError):
            file = load_study(tmp_path / "study.toml")
            accepted += bool(validate_study(file, read_data(file).tables).plans)
    assert 0 < accepted < attempt
