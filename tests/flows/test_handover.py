"""A command reads, validates and fits once, before any server is needed, and its flow goes on from there."""

import os
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import rtbmi
from calls import count_calls
from cli import computed, runs_in
from reports import pages
from rtbmi import flows
from rtbmi.commands import analyse
from rtbmi.methods.imputation.em import em
from rtbmi.sources.adam.prepare import prepare
from rtbmi.sources.readers.files import read_file
from trials import RUBIN, bds_trial, wide_trial, with_events, write_study


def write_settled(folder, bds):
    study = write_study(folder, bds, strategy="mar", **RUBIN)
    os.utime(folder / "bds.csv", (0, 0))  # an export that finished long ago
    return study


@pytest.mark.parametrize("command", [analyse.run, analyse.refresh])
def test_nothing_is_done_twice(command, home, no_pdf, tmp_path, monkeypatch):
    study = write_settled(tmp_path, bds_trial(gaps=0.2))
    expected = rtbmi.analyze(study).table
    calls = [count_calls(monkeypatch, function) for function in (read_file, prepare, em)]
    command(study, tmp_path / "out")
    assert list(map(len, calls)) == [1, 1, 2]  # EM, for each arm
    (run,) = runs_in(tmp_path / "out")
    assert "validate" in computed(run)
    written = pd.read_csv(run / "results.csv")
    pd.testing.assert_frame_equal(written, expected, check_exact=True)
    assert computed(flows.run_study(study, tmp_path / "out")) == []  # a flow by itself finds the same tasks


@pytest.mark.slow
@pytest.mark.parametrize("command", [analyse.run, analyse.refresh])
def test_bad_data_are_refused_before_a_server_is_asked_for(command, tmp_path, monkeypatch):
    monkeypatch.setattr(flows, "prefect_server", lambda *arguments: pytest.fail("A server was asked for"))
    study = write_settled(tmp_path, bds_trial(n=4))
    with pytest.raises(rtbmi.InputError, match="the imputation model needs"):
        command(study, tmp_path / "out")


def test_a_refresh_never_replaces_a_run_of_later_data(home, no_pdf, tmp_path, monkeypatch, capsys):
    """The data change, and another refresh finishes, while this command's server starts."""
    study, real = write_settled(tmp_path, bds_trial()), flows.prefect_server

    @contextmanager
    def slow_to_start(*arguments):
        flows.refresh_study(write_settled(tmp_path, bds_trial(seed=1)), tmp_path / "out")
        with real(*arguments):
            yield

    monkeypatch.setattr(flows, "prefect_server", slow_to_start)
    analyse.refresh(study, tmp_path / "out")
    assert [Path(capsys.readouterr().out.splitlines()[-1])] == runs_in(tmp_path / "out")


def test_what_other_software_stored_is_not_taken_up(home, monkeypatch):
    """A pickle names the modules of its classes, and an upgrade may have moved them."""
    from rtbmi.flows.task_graph import TaskGraph

    before = TaskGraph().put("the same content")
    monkeypatch.setattr("rtbmi.tasks.step.code_version", lambda *packages: "another")
    assert TaskGraph().put("the same content").key != before.key


def test_deployments_of_earlier_releases_find_their_flow(server):
    from prefect.flows import load_flow_from_entrypoint

    for name in ("study.refresh_study", "study.run_study", "simulation.simulate_design", "simulation.simulate_paper"):
        assert load_flow_from_entrypoint(f"rtbmi.flows.{name}") is getattr(flows, name.partition(".")[2])


def test_the_findings_of_one_method_do_not_reach_another_through_the_cache(home, tmp_path):
    """Values after the last dose are only a note under LOCF, and a warning where a model rests on them."""
    _, bds, _ = with_events(wide_trial())
    for strategy, is_warned in (("locf", False), ("mar", True)):
        analyse.run(write_study(tmp_path, bds, strategy=strategy, detail="brief", **RUBIN), tmp_path / strategy)
        (run,) = runs_in(tmp_path / strategy)
        text = " ".join(page.extract_text() for page in pages((run / "report.pdf").read_bytes()))
        assert ("values seen off treatment" in text.lower()) == is_warned
    assert "validate" not in computed(run)
