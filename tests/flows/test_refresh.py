import json
import os
import re
import shutil
from dataclasses import replace
from datetime import UTC, datetime

import httpx
import pandas as pd
import pytest

from cli import computed, rtbmi, run_folder, runs_in
from reports import assert_well_laid_out, pages
from rtbmi import InputError, flows
from rtbmi.audit.current import current_run
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit
from trials import bds_trial, write_study
from typefaces import install_font, own_font_folder


@pytest.fixture
def refresh(home, tmp_path):
    def refresh(*arguments, write=True, **keys):
        if write:
            write_study(tmp_path, *arguments, **keys)
        os.utime(tmp_path / "bds.csv", (0, 0))  # an export that finished long ago
        return flows.refresh_study(tmp_path / "study.toml", tmp_path / "out")

    return refresh


def test_only_a_change_of_content_makes_a_run(refresh, no_pdf, tmp_path, monkeypatch):
    first = refresh()
    assert refresh(bds_trial()[::-1].iloc[:, ::-1]) == first
    again = rtbmi("refresh", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert run_folder(again) == first
    assert "Prefect" not in again.stderr
    second = refresh(alpha=0.1)
    monkeypatch.setattr("rtbmi.audit.manifest.code_version", lambda *packages: "another")
    third = refresh(alpha=0.1)
    (third / "results.csv").unlink()
    assert len({first, second, third, refresh(alpha=0.1)}) == len(read_ledger(tmp_path / "out")) == 4


def test_the_new_report_opens_with_what_changed_and_diff_lists_it(refresh, server, capsys):
    before = bds_trial(dropout=0)
    after = pd.concat([before[3:], before[:3].assign(USUBJID="NEW")])
    after.loc[4, "AVAL"], after.loc[8, "AVAL"] = 12.5, None
    old, new = refresh(before), refresh(after, alpha=1e-12)

    pdf = pages((new / "report.pdf").read_bytes())
    assert_well_laid_out(pdf[:3])
    for expected in ("What Changed Since the Previous Run", "Conclusions flipped", "S0001, visit Week 2", old.name):
        assert expected in pdf[1].extract_text()
    overview = " ".join(pdf[0].extract_text().split())
    assert re.search(rf"Since the previous run, {old.name}: \d+ changes. \d+ conclusions? flipped", overview)

    assert audit.diff(old, new)
    printed = capsys.readouterr().out
    for expected in [
        "Subjects added (1)\n  NEW: (none) -> Placebo",
        "Subjects removed (1)\n  S0000: Placebo -> (none)",
        f"Values changed (1)\n  S0001, visit Week 2: {before.loc[4, 'AVAL']} -> 12.5",
        f"Values removed (1)\n  S0002, visit Week 3: {before.loc[8, 'AVAL']} -> (none)",
        "Settings changed (1)\n  analysis.a.alpha: 0.05 -> 1e-12",
        "a, visit Week 3, difference, Active vs Placebo (rubin): significantly lower",
        "a, visit Week 3, lsmean, Active (bootstrap): -",
    ]:
        assert expected in printed
    assert audit.diff(old, old)
    assert capsys.readouterr().out == "No differences.\n"

    auth = tuple(server["PREFECT_API_AUTH_STRING"].split(":"))
    artifacts = httpx.post(f"{server['PREFECT_API_URL']}/artifacts/filter", auth=auth).json()
    (posted,) = [artifact for artifact in artifacts if new.name in (artifact["description"] or "")]
    assert posted["type"] == "table"
    assert "difference" in posted["data"]
    assert json.loads(posted["data"])[0].items() >= {"inference": "bootstrap", "primary": True}.items()


def test_a_half_written_export_leaves_the_last_run_current(refresh, no_pdf, tmp_path):
    good, whole = refresh(), (tmp_path / "bds.csv").read_bytes()
    line_end = whole.index(b"\n", len(whole) // 2) + 1
    (good / ".DS_Store").write_bytes(b"\0")
    for size, why in [
        (line_end, "where the current run had 240"),
        (len(whole.rstrip()), "last line"),
        (line_end + 9, "cut short"),
        (0, ""),
    ]:
        (tmp_path / "bds.csv").write_bytes(whole[:size].replace(b"S0003,Active", b"S0003a,Active"))
        with pytest.raises(InputError) as caught:
            refresh(write=False)
        assert why in str(caught.value.findings[0])
        assert current_run(tmp_path / "out", "TEST", "study.toml") == good
    process = rtbmi("refresh", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert (process.returncode, process.stdout) == (2, "")
    assert f"The current run is still {good}" in process.stderr
    assert [entry["status"] for entry in read_ledger(tmp_path / "out")] == ["completed", *["failed"] * 5]

    shutil.rmtree(good)
    (tmp_path / "bds.csv").write_bytes(whole[:line_end])
    with pytest.raises(InputError):
        refresh(write=False)
    accepted = flows.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert refresh(write=False) == accepted


def test_a_scheduled_refresh_never_overlaps_another(refresh, no_pdf, tmp_path, monkeypatch):
    from rtbmi.flows import study

    during, real = [], study.make_run

    def make_run(*arguments):
        during.append(flows.refresh_study(tmp_path / "study.toml", tmp_path / "out", wait=False))
        return real(*arguments)

    monkeypatch.setattr(study, "make_run", make_run)
    assert [refresh()] == runs_in(tmp_path / "out")
    assert during == [None]


def test_a_scheduled_refresh_that_starts_late_is_skipped_if_it_fell_due_during_another(refresh, no_pdf, tmp_path):
    from prefect import get_client
    from prefect.flow_engine import run_flow
    from prefect.states import Scheduled

    parameters = {"study": str(tmp_path / "study.toml"), "out": str(tmp_path / "out"), "wait": False}
    deployment = flows.refresh_study.to_deployment("late", parameters=parameters).apply()

    def start_as_the_scheduler_does(due):
        with get_client(sync_client=True) as client:
            run = client.create_flow_run_from_deployment(deployment, state=Scheduled(scheduled_time=due))
        return run_flow(flows.refresh_study, run, parameters)

    before = datetime.now(UTC)
    current = refresh()
    assert start_as_the_scheduler_does(before) is None
    assert start_as_the_scheduler_does(datetime.now(UTC)) == current


def test_a_report_that_lacks_a_font_is_made_again_once_it_is_installed(refresh, server, tmp_path, monkeypatch, capsys):
    from rtbmi.tlf import deliverables

    real = deliverables.make_report  # cut to one table, for speed
    monkeypatch.setattr(deliverables, "make_report", lambda *a: replace(r := real(*a), outputs=r.outputs[-1:]))
    folder = own_font_folder(tmp_path, monkeypatch)
    first = refresh(top={"study": {"id": "TEST", "title": "Essai 試"}}, detail="brief")
    cached = flows.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert computed(cached) == []
    assert capsys.readouterr().err.count("warning: report.pdf: No installed font has") == 2
    for run in (first, cached):
        assert "U+8A66" in pd.read_csv(run / "findings.csv")["problem"].item()
        assert "U+8A66" in pages((run / "report.pdf").read_bytes())[-1].extract_text()
    assert refresh(write=False) == cached

    install_font(folder, "試")
    mended = refresh(write=False)
    assert computed(mended) == ["render"]
    assert pd.read_csv(mended / "findings.csv").empty
    assert "U+8A66" not in capsys.readouterr().err
    fonts = {char["fontname"] for char in pages((mended / "report.pdf").read_bytes())[0].chars if char["text"] == "試"}
    assert ["Squares" in name for name in fonts] == [True]
    install_font(folder, "験")
    assert refresh(write=False) == mended
