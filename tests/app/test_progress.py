"""Progress on a terminal, in a real Jupyter kernel and to a function; clean logs; and Ctrl-C."""

import os
import pty
import re
import signal
import subprocess
import sys
import threading

import pytest
from jupyter_client.manager import run_kernel

import rtbmi
from rtbmi.methods.numerics.progress import Work, expect, part_of, watching, working
from rtbmi.progress import Progress, under_way
from trials import RULE, bds_trial, study

ENDLESS = {"responder": RULE, "resamples": 100_000, "bootstrap_imputations": 200}  # many minutes
WITH_TIME_LEFT = re.compile(r"a, bootstrap: \d+%, [\d.]+ (s|min|h) left")


def program(tmp_path, progress=None, **keys):
    bds_trial().to_csv(tmp_path / "bds.csv", index=False)
    settings = {**study(**keys), "data": {"bds": str(tmp_path / "bds.csv")}}
    return f"import rtbmi; rtbmi.analyze({settings!r}, progress={progress})"


def test_time_remaining_follows_the_pace_so_far():
    works = [
        Work("Counted", 200, done=50, started=100, counted=110),
        Work("Stalled", 200, done=190, started=100, counted=101),
        Work("Uncounted", None, started=109),
        Work("Waiting", 10),
        Work("Finished", 10, done=10, started=100, counted=101),
    ]
    shown = [str(each) for each in under_way(works, now=112)]
    assert shown == ["Counted: 25%, 28 s left", "Stalled: 95%", "Uncounted: 3 s"]


def test_parts_add_up_whether_they_count_or_were_cached():
    with watching() as watch:
        whole = expect("Whole", 10)
        with part_of(whole, 6) as first, working("Within", 6) as work:
            work.advance(2)
            assert (watch.listed, whole.done) == ([whole], 2)
        with part_of(whole, 4) as second:
            second.finish()
        assert (whole.done, whole.is_finished) == (6, False)
        first.finish()
        assert (whole.done, whole.is_finished) == (10, True)


@pytest.mark.slow
def test_a_function_sees_the_work_grow_and_the_results_stay(monkeypatch):
    monkeypatch.setattr("rtbmi.progress.TICK", 0.001)
    seen, settings = [], study(responder=RULE, resamples=600)
    table = rtbmi.analyze(settings, bds=bds_trial(), progress=seen.append).table
    fractions = [each.fraction for each in seen if each.work == "a, bootstrap"]
    assert len(set(fractions)) > 2
    assert fractions == sorted(fractions)
    assert isinstance(seen[-1], Progress) and seen[-1].fraction == 1
    assert table.equals(rtbmi.analyze(settings, bds=bds_trial(), progress=False).table)


@pytest.mark.slow
@pytest.mark.parametrize("progress", [None, False, True])
def test_a_log_has_no_progress_unless_it_is_asked_for(progress, monkeypatch, capfd):
    monkeypatch.setattr("rtbmi.progress.TICK", 0.001)
    monkeypatch.setattr("rtbmi.progress.PATIENCE", 0)
    rtbmi.analyze(study(), bds=bds_trial(gaps=0.1), progress=progress)
    out, log = capfd.readouterr()
    assert (out, bool(log)) == ("", bool(progress))
    assert "\r" not in log


def test_progress_of_another_kind_is_refused():
    with pytest.raises(TypeError, match="True, False, None or a function"):
        rtbmi.analyze(study(), bds=bds_trial(), progress="bar")


@pytest.mark.slow
def test_a_terminal_shows_the_time_left_until_ctrl_c(tmp_path):
    ours, theirs = pty.openpty()
    process = subprocess.Popen([sys.executable, "-P", "-c", program(tmp_path, **ENDLESS)], stderr=theirs)
    os.close(theirs)
    try:
        shown = ""
        while not WITH_TIME_LEFT.search(shown):
            shown += os.read(ours, 4096).decode()
        assert "\n" not in shown and "\x1b" not in shown
        process.send_signal(signal.SIGINT)
        while "KeyboardInterrupt" not in shown:
            shown += os.read(ours, 4096).decode()
        assert re.search(r"\r +\rTraceback", shown)
        assert process.wait(60) == -signal.SIGINT
    finally:
        process.kill()
        os.close(ours)


@pytest.mark.slow
def test_an_interrupted_analysis_leaves_no_thread_at_work():
    before, has_interrupted = set(threading.enumerate()), threading.Event()

    def interrupt(progress):
        if progress.work == "a, bootstrap" and not has_interrupted.is_set():
            has_interrupted.set()
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        rtbmi.analyze(study(**ENDLESS), bds=bds_trial(), progress=interrupt)
    assert set(threading.enumerate()) <= before


@pytest.mark.slow
def test_a_notebook_rewrites_one_output_and_clears_it(tmp_path):
    with run_kernel(cwd=tmp_path) as kernel:
        kernel.execute(program(tmp_path, **ENDLESS))
        displays, was_interrupted = [], False
        while (message := kernel.get_iopub_msg(timeout=120))["msg_type"] != "error":
            if "display_data" in message["msg_type"]:
                displays.append((message["msg_type"], message["content"]["data"]["text/plain"]))
                if WITH_TIME_LEFT.search(displays[-1][1]) and not was_interrupted:
                    was_interrupted = True
                    kernel.parent.interrupt_kernel()
    assert message["content"]["ename"] == "KeyboardInterrupt"
    assert [kind for kind, _ in displays] == ["display_data"] + ["update_display_data"] * (len(displays) - 1)
    assert displays[-1][1] == ""
