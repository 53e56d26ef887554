"""`rtbmi demo`."""

import pytest

import rtbmi as package
from cli import manifest, run_folder
from reports import assert_well_laid_out, built, named, page_with, pages, words
from rtbmi.commands.demo import write_demo


def test_the_demo_starts_and_stops_its_own_server_quietly(demo_command):
    process = demo_command.process
    folder = run_folder(process)
    assert process.stdout == f"{folder}\n"
    assert {"report.pdf", "results.csv", "manifest.json", "study.toml"} <= {path.name for path in folder.iterdir()}
    assert "Drug 10 mg vs Placebo" in process.stderr
    assert not any(noise in process.stderr for noise in ("Traceback", "prefect", "Warning", "ERROR"))
    assert len(manifest(folder)["inputs"]["bds"]["sha256"]) == 64
    assert demo_command.servers_left == []
    pdf = pages((folder / "report.pdf").read_bytes())
    assert_well_laid_out(pdf)
    assert folder.name in pdf[0].extract_text()
    assert all(each["title"] in page_with(pdf, "All Analyses") for each in manifest(folder)["settings"]["analysis"])
    assert "ADVERSE EVENT Return to baseline" in page_with(pdf, "Intercurrent Events")
    assert "Odds ratio" in page_with(pdf, "Responders at Week 26")
    assert "Tipping point: superiority is lost at δ =" in page_with(pdf, "Tipping Points")


@pytest.mark.slow
def test_the_weight_demo_gives_a_whole_plan(tmp_path):
    study = write_demo(tmp_path, "weight")
    study.write_text(
        study.read_text().replace('inference = ["bootstrap"]', 'inference = ["bootstrap"]\nresamples = 100')
    )
    report, tables = built(study, None)

    estimates = tables["results.csv"].query("visit == 'Week 68' and quantity == 'difference' and arm == 'Drug 10 mg'")
    policy, hypothetical = estimates.set_index("analysis")["estimate"][["policy", "hypothetical"]]
    assert hypothetical < policy < 0
    assert set(tables["results.csv"]["responder"].dropna()) == {"5%", "10%", "15%"}
    assert set(tables["subgroups.csv"]["subgroup"]) == {"SEX", "AGEGR1", "BMIGR1"}
    assert tables["tipping.csv"]["holds"].nunique() == 2
    assert list(tables["testing.csv"]["decision"][[0, 9]]) == ["rejected", "not reached"]
    of_policy, *others = named(report, "events")
    assert "DEATH Worst outcome" in words(of_policy)
    assert [each.analyses for each in others] == [("hypothetical",), ("retrieved",), ("triglycerides",)]
    assert "Warning" not in words(*named(report, "findings"))


def test_the_demo_keeps_a_users_edits(tmp_path):
    write_demo(tmp_path).write_text("mine")
    with pytest.raises(package.InputError, match="not the demo's own"):
        write_demo(tmp_path)
    assert (tmp_path / "study.toml").read_text() == "mine"
