import subprocess
import sys
import tomllib

import pytest

import rtbmi as package
from cli import manifest, rtbmi, run_folder, servers_of
from reports import assert_well_laid_out, page_with, pages
from rtbmi.commands import analyse as commands
from rtbmi.commands.demo import write_demo
from rtbmi.draft.study_file import draft_study
from shared import SHARED, needs_shared
from trials import EXACT, bds_trial, to_bds, wide_trial, with_events, write_study


def test_the_demo_starts_and_stops_its_own_server_quietly(own_home, tmp_path):
    process = rtbmi("demo", tmp_path / "my trial é")
    folder = run_folder(process)
    assert process.stdout == f"{folder}\n"
    assert {"report.pdf", "results.csv", "manifest.json", "study.toml"} <= {path.name for path in folder.iterdir()}
    assert "Drug 10 mg vs Placebo" in process.stderr
    assert not any(noise in process.stderr for noise in ("Traceback", "prefect", "Warning", "ERROR"))
    assert len(manifest(folder)["inputs"]["bds"]["sha256"]) == 64
    assert servers_of(own_home) == []
    pdf = pages((folder / "report.pdf").read_bytes())
    assert_well_laid_out(pdf)
    assert all(
        name in page_with(pdf, "All Analyses")
        for name in ("primary", "by-reason", "washout", "jump", "responders", "tipping")
    )
    assert "ADVERSE EVENT Return to baseline" in page_with(pdf, "Intercurrent Events")
    assert "Odds ratio" in page_with(pdf, "Responders at Week 26")
    assert "Tipping point: superiority is lost at δ =" in page_with(pdf, "Tipping Points")


def test_the_demo_keeps_a_users_edits(tmp_path):
    write_demo(tmp_path).write_text("mine")
    with pytest.raises(package.InputError, match="not the demo's own"):
        write_demo(tmp_path)
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_bad_input_exits_2_with_no_server_and_no_run_folder(tmp_path):
    study = write_study(tmp_path, bds_trial().drop(columns="BASE"))
    process = rtbmi("run", study, "--out", tmp_path / "out", env={"RTBMI_HOME": str(tmp_path / "home")})
    assert (process.returncode, process.stdout) == (2, "")
    assert 'error: bds.csv: There is no column "BASE"' in process.stderr
    assert "Traceback" not in process.stderr
    assert not (tmp_path / "out").exists()
    assert not (tmp_path / "home").exists()


def test_check_summarises_what_is_missing(tmp_path):
    bds = bds_trial()
    process = rtbmi("check", write_study(tmp_path, bds), env={"RTBMI_HOME": str(tmp_path / "home")})
    missing = bds.query("AVISIT == 'Week 3' and TRT01P == 'Placebo'")["AVAL"].isna().sum()
    assert process.returncode == 0
    assert f"{missing} ({missing / 0.4:.1f})" in process.stderr
    assert not (tmp_path / "home").exists()


def test_check_shows_who_has_an_event_and_what_the_analysis_had_to_do(tmp_path, capsys):
    wide, bds, _ = with_events(wide_trial())
    rare = bds["USUBJID"].isin(wide.dropna().groupby("TRT01P").head(2)["USUBJID"]) * 1.0
    commands.check(write_study(tmp_path, bds.assign(RARE=rare), events={"reason": "REASON"}, covariates=["RARE"]))
    said, moved = " ".join(capsys.readouterr().err.split()), wide[wide["REASON"] == "Moved"].groupby("TRT01P")["Week 3"]
    assert "Moved " + " ".join(f"{moved.size()[arm]} ({moved.count()[arm]})" for arm in ("Placebo", "Active")) in said
    assert "COMPLETED" not in said
    assert "The jackknife is used instead" in said


def test_check_refuses_what_run_would(tmp_path):
    wide = wide_trial(visits=1).assign(RARE=0.0)
    wide.loc[wide.dropna().groupby("TRT01P").head(1).index, "RARE"] = 1.0
    with pytest.raises(package.InputError, match="2 of 80 jackknife"):
        commands.check(write_study(tmp_path, to_bds(wide), visits=1, covariates=["RARE"], **EXACT))

    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "extra.css").write_text("body { background: url(template:absent.png) }", "utf-16")
    with pytest.raises(package.InputError, match=r"absent\.png"):
        commands.check(write_study(tmp_path, top={"report": {"templates": "own"}}, detail="brief"))
    (tmp_path / "own" / "extra.css").write_text("/* 日本語です */", "sjis")
    with pytest.raises(package.InputError, match=r"extra\.css: The template's encoding is not known"):
        commands.check(tmp_path / "study.toml")


def test_init_names_the_arms_own_mean_where_imbalance_dominates(tmp_path):
    wide = wide_trial(visits=1, dropout=0.3, n=100)
    for name, shift in (("steady.csv", 10 * (wide["BASE"] - 20)), ("plain.csv", 0)):
        moved = wide.assign(**{"BASE": wide["BASE"] + shift + 200, "Week 1": wide["Week 1"] + shift + 200})
        to_bds(moved).to_csv(tmp_path / name, index=False)
    assert '# return_to = "arm"' in draft_study(tmp_path / "steady.csv", None, None)
    assert "return_to" not in draft_study(tmp_path / "plain.csv", None, None)


def test_help_and_analyze_import_only_what_they_need(tmp_path):
    code = "import sys, rtbmi.cli; assert 'pandas' not in sys.modules; rtbmi.analyze(sys.argv[1]); "
    code += "assert not {'prefect', 'weasyprint'} & set(sys.modules)"
    study = write_study(tmp_path)
    assert subprocess.run([sys.executable, "-c", code, study], cwd=tmp_path).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bds.csv", "study.toml"]


def test_init_drafts_a_study_that_runs(tmp_path):
    write_demo(tmp_path)
    keys = tomllib.loads(rtbmi("init", "adlb.csv", "--adsl", "adsl.csv", cwd=tmp_path).stdout)
    assert keys["analysis"][0]["visits"] == ["Week 4", "Week 12", "Week 18", "Week 26"]
    assert set(package.analyze(keys).table["reference"].dropna()) == {"Placebo"}


@needs_shared
@pytest.mark.parametrize(("name", "parameter"), [("adadas", "ACTOT"), ("advs", "WEIGHT"), ("advs", "SYSBP")])
def test_init_on_the_cdisc_pilot(name, parameter):
    keys = tomllib.loads(draft_study(SHARED / "data" / f"{name}.dsjc", SHARED / "data" / "adsl.xpt", parameter))
    keys["analysis"][0] |= {"inference": ["rubin"], "imputations": 5}
    assert package.analyze(keys).table["visit"].iloc[-1] in ("Week 24", "Week 26")
