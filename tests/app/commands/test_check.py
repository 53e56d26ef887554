"""`rtbmi check`."""

import pytest

import rtbmi as package
from cli import in_process
from rtbmi.commands import analyse
from trials import EXACT, bds_trial, to_bds, wide_trial, with_events, write_study


def test_check_summarises_what_is_missing(tmp_path):
    bds = bds_trial()
    process = in_process("check", write_study(tmp_path, bds), env={"RTBMI_HOME": str(tmp_path / "home")})
    missing = bds.query("AVISIT == 'Week 3' and TRT01P == 'Placebo'")["AVAL"].isna().sum()
    assert process.returncode == 0
    assert f"{missing} ({missing / 0.4:.1f})" in process.stderr
    assert not (tmp_path / "home").exists()


def test_check_shows_who_has_an_event_and_what_the_analysis_had_to_do(tmp_path, capsys):
    wide, bds, _ = with_events(wide_trial())
    rare = bds["USUBJID"].isin(wide.dropna().groupby("TRT01P").head(2)["USUBJID"]) * 1.0
    analyse.check(write_study(tmp_path, bds.assign(RARE=rare), events={"reason": "REASON"}, covariates=["RARE"]))
    said, moved = " ".join(capsys.readouterr().err.split()), wide[wide["REASON"] == "Moved"].groupby("TRT01P")["Week 3"]
    assert "Moved " + " ".join(f"{moved.size()[arm]} ({moved.count()[arm]})" for arm in ("Placebo", "Active")) in said
    assert "COMPLETED" not in said
    assert "The jackknife is used instead" in said


@pytest.mark.slow
def test_check_refuses_what_run_would(tmp_path):
    wide = wide_trial(visits=1).assign(RARE=0.0)
    wide.loc[wide.dropna().groupby("TRT01P").head(1).index, "RARE"] = 1.0
    with pytest.raises(package.InputError, match="2 of 80 jackknife"):
        analyse.check(write_study(tmp_path, to_bds(wide), visits=1, covariates=["RARE"], **EXACT))

    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "extra.css").write_text("body { background: url(template:absent.png) }", "utf-16")
    with pytest.raises(package.InputError, match=r"absent\.png"):
        analyse.check(write_study(tmp_path, top={"report": {"templates": "own"}}, detail="brief"))
    (tmp_path / "own" / "extra.css").write_text("/* 日本語です */", "sjis")
    with pytest.raises(package.InputError, match=r"extra\.css: The template's encoding is not known"):
        analyse.check(tmp_path / "study.toml")
