"""`rtbmi demo`."""

import pytest

import rtbmi as package
from cli import manifest, rtbmi, run_folder, servers_of
from reports import assert_well_laid_out, page_with, pages
from rtbmi.commands.demo import write_demo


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
