"""The flow, against a real Prefect server."""

import pandas as pd

import rtbmi as package
from cli import EVERY_STEP, computed, manifest


def test_a_run_equals_analyze_and_a_second_recomputes_nothing(run, tmp_path):
    first, second = run(), run()
    assert computed(first) == EVERY_STEP
    assert computed(second) == []
    assert first != second
    assert (first / "report.pdf").read_bytes() == (second / "report.pdf").read_bytes()
    assert (first / "study.toml").read_bytes() == (tmp_path / "study.toml").read_bytes()
    written = pd.read_csv(first / "results.csv")
    pd.testing.assert_frame_equal(written, package.analyze(tmp_path / "study.toml").table, rtol=0, atol=0)
    assert manifest(first)["settings"]["analysis"][0]["seed"] == 211109423
