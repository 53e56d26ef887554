"""The branches for Windows that any system can run."""

import io
import os
import shutil
import subprocess
import sys

import pytest

from rtbmi import InputError, pango
from rtbmi.audit.current import current_run, describe, reasons_to_refresh
from rtbmi.audit.fingerprint import installed_fonts
from rtbmi.audit.ledger import LEDGER
from rtbmi.audit.run_folder import RunAttempt, seal
from rtbmi.audit.verify import is_in_ledger, ledger_faults
from rtbmi.methods.numerics.batches import cores
from rtbmi.sources.extract import read_data
from rtbmi.sources.machine import fonts, system
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tasks.store import home
from trials import bds_trial, write_study


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)


def refresh(study):
    """The reasons for one. It seals a run with no results if there are any."""
    file, out = load_study(study), study.parent / "out"
    manifest = describe(file, read_data(file))
    reasons = reasons_to_refresh(out, file, manifest, current_run(out, file.study.study.id, file.name))
    if reasons:
        seal(RunAttempt(out, "refresh", file.name, file.study.study.id), {}, manifest)
    return reasons


def test_a_study_file_in_another_case_is_the_same_study(windows, tmp_path):
    assert refresh(write_study(tmp_path))
    assert not refresh((tmp_path / "study.toml").rename(tmp_path / "Study.TOML"))
    bds_trial().head(100).to_csv(tmp_path / "bds.csv", index=False)
    with pytest.raises(InputError, match="may be half written"):
        refresh(tmp_path / "Study.TOML")
    (tmp_path / "out" / LEDGER).unlink()
    with pytest.raises(InputError, match="may be half written"):
        refresh(tmp_path / "Study.TOML")


def test_elsewhere_it_is_another(monkeypatch, tmp_path):
    monkeypatch.setattr(system, "WINDOWS", False)
    refresh(write_study(tmp_path))
    assert refresh((tmp_path / "study.toml").rename(tmp_path / "Study.TOML")) == ["there is no sound earlier run"]


@pytest.mark.parametrize(("study", "start"), [("Con.1", "_Con.1-"), ("AUX", "AUX-"), ("CONTROL.1", "CONTROL.1-")])
def test_a_run_folder_is_not_named_as_a_device(study, start, windows, tmp_path):
    assert seal(RunAttempt(tmp_path, "run", "study.toml", study), {}, {}).name.startswith(start)


def test_runs_that_windows_made_verify_anywhere(monkeypatch, tmp_path):
    from rtbmi.audit import run_folder

    dumps = run_folder.json.dumps

    def as_windows_would(content, **options):
        if isinstance(content.get("run"), dict):
            content["run"]["folder"] = "S:\\trials\\reports\\" + os.path.basename(content["run"]["folder"])  # noqa: PTH119
        return dumps(content, **options)

    monkeypatch.setattr(run_folder.json, "dumps", as_windows_would)
    runs = [seal(RunAttempt(tmp_path, "run", "study.toml", "TEST"), {}, {"format": 1}) for _ in range(2)]
    assert [(is_in_ledger(run), list(ledger_faults(run))) for run in runs] == [(True, [])] * 2


def test_group_access_says_what_it_does(windows, monkeypatch, tmp_path):
    said = []
    monkeypatch.setattr("rtbmi.audit.run_folder.log.warning", lambda form, note: said.append(note))
    for access in ("private", "group"):
        seal(RunAttempt(tmp_path, "run", "study.toml", "TEST", access), {}, {})
    assert len(said) == 1
    assert f"the permissions of {tmp_path.resolve()}" in said[0]


def test_the_cache_does_not_roam(windows, monkeypatch, tmp_path):
    for name in ("RTBMI_HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    assert home() == tmp_path / "rtbmi"


def test_no_more_workers_than_windows_can_wait_for(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    assert cores() == 61


def test_what_is_redirected_is_utf_8(windows, monkeypatch):
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    system.write_utf_8()
    print("Łódź, δ", end="", flush=True)
    assert sys.stdout.buffer.getvalue().decode() == "Łódź, δ"


@pytest.fixture
def conda(windows, monkeypatch, tmp_path):
    """The folder of its libraries, with Pango in it but no fc-list."""
    monkeypatch.setenv(fonts.SETTING, "")
    monkeypatch.setattr(fonts, "USUAL_FOLDERS", ())
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    (tmp_path / "Library" / "bin").mkdir(parents=True)
    (tmp_path / "Library" / "bin" / "pangoft2-1.0-0.dll").touch()
    return tmp_path / "Library" / "bin"


def test_weasyprint_is_told_where_pango_is(conda):
    assert pango.has_pango()
    assert os.environ[fonts.SETTING] == str(conda)


def test_the_users_own_choice_of_pango_stands(conda, monkeypatch):
    monkeypatch.setenv(fonts.SETTING, "elsewhere")
    fonts.point_to_pango()
    assert (os.environ[fonts.SETTING], fonts.pango_is_in_sight()) == ("elsewhere", False)


def test_without_pango_no_unix_command_is_offered(windows, monkeypatch):
    monkeypatch.setattr(pango, "has_pango", lambda: False)
    monkeypatch.setattr(shutil, "which", lambda name: name == "pacman")  # MSYS2's
    assert not pango.install_command()
    with pytest.raises(RuntimeError, match="mingw-w64-ucrt-x86_64-pango"):
        pango.require_pango()


def test_without_fc_list_a_report_stays_cached_until_the_fonts_change(conda, monkeypatch, tmp_path):
    for name in ("WINDIR", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "Fonts").mkdir()
    (tmp_path / "Fonts" / "one.ttf").touch()
    before = installed_fonts()
    assert installed_fonts() == before
    (tmp_path / "Fonts" / "two.ttf").touch()
    assert installed_fonts() != before


@pytest.mark.slow
def test_libraries_find_an_empty_standard_input_while_a_thread_waits_on_the_real_one():
    program = (
        "import os, sys, threading; from rtbmi.sources.machine.system import take_standard_input\n"
        "waiting = threading.Thread(target=os.read, args=(take_standard_input(), 1)); waiting.start()\n"
        "import numpy; print(repr(sys.stdin.read()), waiting.is_alive(), flush=True)"
    )
    with subprocess.Popen(
        [sys.executable, "-P", "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        assert child.stdout.readline().split() == [b"''", b"True"]
        child.stdin.close()
        assert child.wait(60) == 0
