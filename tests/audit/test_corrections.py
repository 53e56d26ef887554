"""`reproduce` names the correction that explains a difference, and only then."""

import re
import shutil
from pathlib import Path

import pytest

from cli import runs_in
from findings import checked
from rtbmi.audit.corrections import CORRECTIONS, suspected
from rtbmi.commands import audit
from shared import CHECKOUT
from trials import bds_trial

STORED = Path(__file__).parent / "corrected"  # made by earlier releases, from the data that make.py writes


def reproduced(name, tmp_path, capsys):
    (run,) = runs_in(Path(shutil.copytree(STORED / name, tmp_path / "out")))
    return audit.reproduce(run), capsys.readouterr().out


@pytest.mark.slow
def test_results_that_were_corrected(tmp_path, capsys):
    passed, said = reproduced("changed", tmp_path, capsys)
    assert not passed
    assert re.findall(r'Analysis "(.+)" differs(?:, and no| because of the correction "(.+)" in)', said) == [
        ("off-treatment", "Return to baseline after values seen off treatment"),
        ("completers", "Completers under another wording"),
        ("baselines", "Baselines from ADSL"),
    ]


@pytest.mark.slow
def test_completers_who_were_donors(tmp_path, capsys):
    passed, said = reproduced("donors", tmp_path, capsys)
    assert not passed
    assert re.findall(r'Analysis "(.+)" differs(.*) in rtbmi', said) == [
        ("donors", ' because of the correction "Completers as donors"')
    ]


def test_a_study_that_is_now_refused(tmp_path, capsys):
    passed, said = reproduced("refused", tmp_path, capsys)
    assert not passed
    assert 'now refused because of the correction "Data that are already imputed"' in said


@pytest.mark.parametrize("correction", CORRECTIONS, ids=lambda correction: correction.name)
def test_the_changelog_has_it(correction):
    assert f"| {correction.name} |" in (CHECKOUT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_a_later_period_whose_arm_was_not_stored_is_suspected():
    findings = checked(bds_trial().assign(APERIOD=2)).findings
    assert [each.name for each in suspected("0.2.0", findings)] == ["The arm of a later period"]
    assert not suspected("0.3.0", findings)
    assert not suspected("0.2.0", checked(bds_trial().assign(APERIOD=1)).findings)
