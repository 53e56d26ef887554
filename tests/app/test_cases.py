"""Small trials that a release got wrong. ../shared/README.md says what each must give."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import rtbmi
from rtbmi.draft.study_file import make_draft
from shared import SHARED, needs_shared
from trials import endpoint

pytestmark = pytest.mark.slow

CASES = SHARED / "cases"
LISTED = (
    pd.read_csv(CASES / "cases.csv", keep_default_na=False).query("must != 'reference'") if CASES.is_dir() else None
)


def outcome(case):
    """What the product does with it, and what it says."""
    try:
        results = rtbmi.analyze(CASES / case.case / "study.toml")
    except rtbmi.InputError as error:
        return "refused", str(error)
    said = " ".join(map(str, results.findings))
    if case.must == "runs":
        return "runs" if said else "silent", said
    clean = rtbmi.analyze(CASES / case.case / "clean.toml").table
    same = np.allclose(results.table[["estimate", "se"]], clean[["estimate", "se"]], rtol=0, atol=1e-9, equal_nan=True)
    return "same" if same else "warned", said


@needs_shared
@pytest.mark.parametrize("case", [] if LISTED is None else list(LISTED.itertuples()), ids=lambda case: case.case)
def test_case(case):
    result, said = outcome(case)
    assert result in case.must
    assert result == "same" or case.clue in said
    assert not case.never or case.never not in said


@needs_shared
def test_the_cases_with_a_reference():
    table = rtbmi.analyze(CASES / "seen-off-treatment" / "study.toml").table
    assert endpoint(table).estimate == pytest.approx(-1.6896, abs=5e-5)
    results = rtbmi.analyze(CASES / "responder-tipping" / "study.toml")
    assert set(results.tipping["quantity"]) == set(results.tipping_points["quantity"]) == {"difference"}


CONCLUSIONS, LAYOUTS = SHARED / "conclusions", SHARED / "layouts"


def each_case_in(folder):
    cases = pd.read_csv(folder / "cases.csv", keep_default_na=False).itertuples() if folder.is_dir() else []
    return pytest.mark.parametrize("case", list(cases), ids=lambda case: case.case)


@needs_shared
@each_case_in(CONCLUSIONS)
def test_conclusion(case):
    results = rtbmi.analyze(CONCLUSIONS / case.case / "study.toml")
    warned = " ".join(str(finding) for finding in results.findings if finding.severity == "warning")
    if case.must == "same":
        clean = rtbmi.analyze(CONCLUSIONS / case.case / "clean.toml").table
        pd.testing.assert_frame_equal(results.table, clean)
    elif case.must == "quiet":
        assert not warned
    else:
        assert any(case.clue in str(finding) for finding in results.findings if finding.caution)
        assert not case.never or case.never not in warned.lower()


@needs_shared
@each_case_in(LAYOUTS)
def test_layout(case):
    folder = LAYOUTS / case.case
    if case.must == "draft":
        (data,) = folder.glob("*.csv")
        drafted = tomllib.loads(make_draft(data, None, None).text)
        right = folder / "clean.toml" if (folder / "clean.toml").exists() else folder / "study.toml"
        assert endpoint(rtbmi.analyze(drafted).table).estimate == pytest.approx(
            endpoint(rtbmi.analyze(right).table).estimate
        )
        return
    try:
        results = rtbmi.analyze(folder / "study.toml")
    except rtbmi.InputError as error:
        assert case.must == "refused"  # every other case gives a result
        assert "repeats across" in error.findings[0].problem
        assert case.never not in str(error)
        return
    warned = " ".join(str(finding) for finding in results.findings if finding.severity == "warning")
    if "same" in case.must:
        ours, clean = endpoint(results.table), endpoint(rtbmi.analyze(folder / "clean.toml").table)
        assert (ours.estimate, ours.se) == pytest.approx((clean.estimate, clean.se), rel=1e-9)
        assert case.must != "same" or not warned
    else:
        assert case.clue in warned
