"""What the `version` of a file decides: how many imputations a resample draws by default."""

import pandas as pd
import pytest

import rtbmi
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.design_file import load_design
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from shared import CHECKOUT
from trials import RULE, bds_trial, study


def run(version, **keys):
    return rtbmi.analyze({**study(**{"imputations": 30, "resamples": 50, **keys}), "version": version}, bds=bds_trial())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "drawn"),
    [
        ({}, (0, 0)),
        ({"responder": RULE}, (30, 5)),
        ({"bounds": [10, 30]}, (30, 5)),
        ({"responder": RULE, "imputations": 3}, (3, 3)),
        ({"responder": RULE, "bootstrap_imputations": 9}, (9, 9)),
    ],
)
def test_imputations_in_each_resample(keys, drawn):
    first, second = run(1, **keys), run(2, **keys)
    assert tuple(each.diagnostics["a"].resampling[0].imputations for each in (first, second)) == drawn
    assert first.table["estimate"].equals(second.table["estimate"])
    as_written_out = run(1, **{**keys, "bootstrap_imputations": drawn[1] or None})
    pd.testing.assert_frame_equal(second.table, as_written_out.table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "keys", "is_noted"),
    [
        (1, {"responder": RULE}, True),
        (2, {"responder": RULE}, False),
        (1, {}, False),
        (1, {"responder": RULE, "resamples": 50}, False),
        (1, {"responder": RULE, "inference": ["rubin"]}, False),
        (1, {"responder": RULE, "bootstrap_imputations": 200}, False),
    ],
)
def test_a_slow_default_is_noted_before_the_wait(version, keys, is_noted):
    file = load_study({**study(**keys), "version": version})
    findings = validate_study(file, read_data(file, bds_trial(n=300)).tables).findings
    notes = [(each.severity, each.place) for each in findings if "version = 2" in each.remedy]
    assert notes == [("note", 'analysis "a", key bootstrap_imputations')] * is_noted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "n", "visits", "gaps", "is_noted"),
    [
        (1, 300, 2, 0.9, True),
        (2, 300, 2, 0.9, False),
        (1, 300, 2, 0.1, False),
        (1, 80, 9, 0.04, True),  # few have every visit
        (1, 300, 9, 0.04, False),
    ],
)
def test_slow_em_is_noted_too(version, n, visits, gaps, is_noted):
    file = load_study({**study(visits), "version": version})
    findings = validate_study(file, read_data(file, bds_trial(n=n, visits=visits, gaps=gaps)).tables).findings
    assert any("EM converges slowly" in each.problem for each in findings) == is_noted


@pytest.mark.parametrize(("version", "keys", "clue"), [(4, {}, "1, 2 or 3"), (1, {"plain_em": False}, "not a key")])
def test_refusals(version, keys, clue):
    with pytest.raises(rtbmi.InputError, match=clue):
        run(version, **keys)


def test_a_design_file_has_the_same_versions():
    design, _ = load_design(CHECKOUT / "docs" / "design.toml", None)
    assert {(analysis.interval, analysis.plain_em) for analysis in design.analysis} == {("t", False)}
