"""The drafts of `rtbmi init` can be analysed, and advise on the analysis."""

import tomllib

import pytest

import rtbmi as package
from cli import in_process
from rtbmi.commands.demo import write_demo
from rtbmi.draft.study_file import make_draft
from shared import SHARED, needs_shared
from trials import to_bds, wide_trial

pytestmark = pytest.mark.slow


def test_init_names_the_arms_own_mean_where_imbalance_dominates(tmp_path):
    wide = wide_trial(visits=1, dropout=0.3, n=100)
    for name, shift in (("steady.csv", 10 * (wide["BASE"] - 20)), ("plain.csv", 0)):
        moved = wide.assign(**{"BASE": wide["BASE"] + shift + 200, "Week 1": wide["Week 1"] + shift + 200})
        to_bds(moved).to_csv(tmp_path / name, index=False)
    assert '# return_to = "arm"' in make_draft(tmp_path / "steady.csv", None, None).text
    assert "return_to" not in make_draft(tmp_path / "plain.csv", None, None).text


def test_init_drafts_a_study_that_runs(tmp_path):
    write_demo(tmp_path)
    keys = tomllib.loads(in_process("init", "adlb.csv", "--adsl", "adsl.csv", cwd=tmp_path).stdout)
    assert keys["analysis"][0]["visits"] == ["Week 4", "Week 12", "Week 18", "Week 26"]
    assert set(package.analyze(keys).table["reference"].dropna()) == {"Placebo"}


@needs_shared
@pytest.mark.parametrize(("name", "parameter"), [("adadas", "ACTOT"), ("advs", "WEIGHT"), ("advs", "SYSBP")])
def test_init_on_the_cdisc_pilot(name, parameter):
    keys = tomllib.loads(make_draft(SHARED / "data" / f"{name}.dsjc", SHARED / "data" / "adsl.xpt", parameter).text)
    keys["analysis"][0] |= {"inference": ["rubin"], "imputations": 5}
    assert package.analyze(keys).table["visit"].iloc[-1] in ("Week 24", "Week 26")
