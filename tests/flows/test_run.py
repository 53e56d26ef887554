"""The flow, against a real Prefect server."""

import re

import pandas as pd

import rtbmi as package
from cli import EVERY_STEP, computed, manifest
from reports import pages


def test_a_run_equals_analyze_and_a_second_recomputes_nothing(run, tmp_path):
    first, second = run(), run()
    assert computed(first) == EVERY_STEP
    assert computed(second) == []
    assert first != second
    reports = [(folder / "report.pdf").read_bytes() for folder in (first, second)]
    for folder, report in zip((first, second), reports, strict=True):
        started = manifest(folder)["run"]["started"][:16].replace("T", " ")
        assert f"Run {folder.name}, started {started} UTC" in pages(report)[0].extract_text()
    assert len({re.sub(rb"\(TEST-[^)]* UTC\)", b"", report) for report in reports}) == 1
    assert (first / "study.toml").read_bytes() == (tmp_path / "study.toml").read_bytes()
    written = pd.read_csv(first / "results.csv")
    pd.testing.assert_frame_equal(written, package.analyze(tmp_path / "study.toml").table, rtol=0, atol=0)
    assert manifest(first)["settings"]["analysis"][0]["seed"] == 211109423
