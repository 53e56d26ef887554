"""Sheets give the same bytes from this process, from a worker and from the cache."""

from contextlib import closing
from dataclasses import replace

import pytest

from rtbmi.tasks.drawing import CachingPress
from rtbmi.tasks.processes import start_worker, worker_processes
from rtbmi.tlf.model import PAPERS, Output, Report, Text
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.render.sheets import Typesetter

pytestmark = pytest.mark.slow


def report_of(*texts):
    outputs = [Output("Title", Text([("", [text])]), number=str(number)) for number, text in enumerate(texts, 1)]
    return Report("Study", PAPERS["letter"], outputs)


@pytest.fixture
def drawn_here(monkeypatch):
    drawn, real = [], Typesetter.draw
    monkeypatch.setattr(Typesetter, "draw", lambda self, html, advance: drawn.append(html) or real(self, html, advance))
    return drawn


def test_only_what_has_changed_is_drawn_again(drawn_here, tmp_path):
    def count_drawn(report, software="1"):
        expected = render_pdf(report, {})
        drawn_here.clear()
        assert render_pdf(report, {}, CachingPress(str(tmp_path), software)) == expected
        return len(drawn_here)

    report = report_of("p = 0.049", "Another")
    assert count_drawn(report) == 2
    assert count_drawn(replace(report, header="A later cut")) == 0
    assert count_drawn(report_of("p = 0.051", "Another")) == 1
    assert count_drawn(replace(report, paper=PAPERS["A4"])) == 2
    assert count_drawn(report, software="2") == 2
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert count_drawn(report) == 2


def test_a_worker_draws_the_same_and_leaves_no_file(drawn_here, tmp_path, monkeypatch):
    report, scratch = report_of("First", "Second"), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.setattr("rtbmi.tasks.processes.cores", lambda: 2)
    with worker_processes(), closing(CachingPress(str(tmp_path), "")) as press:
        start_worker("rtbmi.tlf.render.sheets")
        press.start(report_of("First", "One that then changes"))
        press.threads.submit(int).result()  # which waits for those before it
        assert list(scratch.glob("*/weasyprint-*"))
        pdf = render_pdf(report, {}, press)
    assert not any("First" in html for html in drawn_here)
    assert not list(scratch.iterdir())
    assert pdf == render_pdf(report, {})
