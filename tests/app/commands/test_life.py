"""The demo that takes a trial from its plan to its report, and the manual's account of it."""

import json
import re

import docx
import pandas as pd
import pytest

from cli import manifest, rtbmi, run_folder, runs_in
from manual import DOCS
from reports import assert_well_laid_out, pages
from rtbmi import InputError
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit
from rtbmi.commands.life import BLINDED_CUTS, run_life
from rtbmi.schemas.outputs import DUMMY_ARMS

MANUAL = (DOCS / "life.md").read_text("utf-8")


def row_of_the_manual(cut, run):
    figures = pd.read_csv(run / "monitoring.csv")
    now, retrieved = figures.query("table == 'trend'").iloc[-1], figures.query("requirement == 'retrieved dropouts'")
    counts = [int(now[column]) for column in ("enrolled", "due", "seen")]
    to_call, sd = len(pd.read_csv(run / "overdue.csv")), "none" if pd.isna(now["sd"]) else f"{now['sd']:.3f}"
    cells = [cut, *counts, to_call, sd, retrieved["verdict"].item(), len(manifest(run)["diagnostics"])]
    return f"| {' | '.join(map(str, cells))} |"


def test_the_whole_life(own_home, tmp_path):
    final = run_folder(rtbmi("demo", "life", "--trial", "blinded", cwd=tmp_path))
    out = tmp_path / "life" / "reports"
    assert [entry["status"] for entry in read_ledger(out)] == [*["completed"] * 3, "locked", "completed"]
    *blinded, last = runs_in(out)
    assert last == final
    assert all(audit.verify(run) for run in runs_in(out))
    assert audit.reproduce(blinded[-1])

    for cut, run in zip(BLINDED_CUTS, blinded, strict=True):
        assert row_of_the_manual(cut, run) in MANUAL
    assert pd.read_csv(blinded[-1] / "overdue.csv")["site"].value_counts(normalize=True)[202] > 0.5
    for opening in (pages((run / "report.pdf").read_bytes())[:12] for run in (blinded[0], blinded[-1])):
        assert_well_laid_out(opening)
        assert all(DUMMY_ARMS in page.extract_text() for page in opening)

    first, *others = pages((final / "report.pdf").read_bytes())[:5]
    said = " ".join(first.extract_text().split())
    assert re.search("(?m)^> (.*)", MANUAL)[1] in said
    assert "superiority shown" in said
    assert "dumm" not in said.lower()
    assert not (final / "monitoring.csv").exists()
    analyses = json.loads((final / "ars.json").read_bytes())["analyses"]
    reasons = {(each["name"].partition(":")[0], *each["reason"].values()) for each in analyses}
    assert reasons == {("primary", "SPECIFIED IN SAP"), ("retrieved", "Reason_changed_after_lock")}

    # The plan, which was written before there were data, has the final report's tables under their numbers.
    contents = " ".join(page.extract_text() for page in others)
    headings = [
        each.text
        for each in docx.Document(tmp_path / "life" / "plan.docx").paragraphs
        if each.style.name == "Heading 2"
    ]
    shells = [heading.replace(". ", " ", 1) for heading in headings if heading.startswith("Table")]
    assert len(shells) > 10
    assert [shell for shell in shells if shell not in contents] == []


def test_it_overwrites_nothing(tmp_path):
    (tmp_path / "trial.db").write_text("Someone's data")
    with pytest.raises(InputError, match="Name a new folder"):
        run_life(tmp_path, tmp_path / "reports")
    assert [path.name for path in tmp_path.iterdir()] == ["trial.db"]
