"""`rtbmi qualify` passes as it stands, fails where a formula is wrong, and keeps to its own folders."""

import os
import shutil
import socket
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pydantic import ValidationError
from pypdf import PdfReader

from cli import in_process
from rtbmi.commands import qualify as command
from rtbmi.methods.estimators.mmrm import inference as mmrm
from rtbmi.methods.inference import inferences
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.qualification import record, whole_run
from rtbmi.qualification.figures import count_differing, named_cells
from rtbmi.qualification.requirements import CASES, read_requirements
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.qualification import ExpectedNumber, ExpectedText, FileEdit

REQUIREMENTS = {requirement.id: requirement for requirement in read_requirements()}


def pages_of(out, count=None):
    return [" ".join(page.extract_text().split()) for page in PdfReader(out / "qualification.pdf").pages[:count]]


def rows_of(out):
    return pd.read_csv(out / "qualification.csv", dtype=str, keep_default_na=False)


@pytest.fixture
def qualify_only(tmp_path, monkeypatch):
    """Runs the command into tmp_path with only these requirements, and without the long list of packages."""

    def qualify(*ids):
        monkeypatch.setattr(command, "read_requirements", lambda: [REQUIREMENTS[each] for each in ids])
        monkeypatch.setattr(record, "distributions", list)
        return in_process("qualify", "--out", tmp_path)

    return qualify


@pytest.fixture
def with_less_waiting(server, monkeypatch):
    """The whole run starts from the blank database that `server` has made, and is examined from this process."""
    in_a_process, blanks = whole_run._command, Path(os.environ["PREFECT_HOME"], "server")

    def run_command(folder, *arguments):
        if arguments[0] != "run":
            return in_process(*arguments)
        state = Path(whole_run.private_environment(folder)["RTBMI_HOME"], "server")
        assert state.is_relative_to(folder)
        state.mkdir(parents=True)
        for blank in blanks.glob("empty-*.db"):
            shutil.copy(blank, state)
        return in_a_process(folder, *arguments)

    monkeypatch.setattr(whole_run, "_command", run_command)


def test_it_passes_and_leaves_the_users_cache_and_server_alone(with_less_waiting, tmp_path, monkeypatch):
    own, scratch, out = tmp_path / "own", tmp_path / "scratch", tmp_path / "new" / "record"
    own.mkdir()
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with socket.create_server(("127.0.0.1", 0)) as users_server:
        url = f"http://127.0.0.1:{users_server.getsockname()[1]}/api"
        (own / ".env").write_text(f"PREFECT_API_URL={url}\n")
        variables = {"PREFECT_API_URL": url, "RTBMI_HOME": str(own), "PREFECT_HOME": str(own)}
        process = in_process("qualify", "--out", out, env=variables, cwd=own)
        users_server.setblocking(False)
        with pytest.raises(BlockingIOError):
            users_server.accept()

    assert process.returncode == 0, process.stderr
    assert process.stdout.splitlines() == [str(out / "qualification.pdf")]
    assert [path.name for path in own.iterdir()] == [".env"]
    assert not list(scratch.glob("rtbmi-*"))

    rows, pages = rows_of(out), pages_of(out)
    assert set(rows["verdict"]) == {"Passed"}
    assert rows.groupby("id").size().to_dict() == {name: len(each.figures) for name, each in REQUIREMENTS.items()}
    assert f"PASSED. All {len(REQUIREMENTS)} requirements were met." in pages[0]
    assert record.environment()["versions"]["rtbmi code"] in pages[0]
    text = " ".join(pages)
    assert not [name for name in REQUIREMENTS if f"{name}, Passed." not in text]
    assert f"pandas {pd.__version__}" in text
    assert "FAILED" not in text


def between_over_m(patch):
    patch.setattr(inferences, "between_variance", lambda estimates: estimates.var(axis=-1))


def shift_a_thousandth_short(patch):
    def rtb(data):
        return data.mar + 0.999 * (data.baseline_mean - data.mar_mean)

    patch.setitem(STRATEGIES, "rtb", replace(STRATEGIES["rtb"], impute=rtb))


def kenward_roger_unadjusted(patch):
    patch.setitem(mmrm.RECIPES, "kenward-roger", mmrm.RECIPES["satterthwaite"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "failing", "unharmed"),
    [
        (between_over_m, "INF-1", "EST-8"),
        (shift_a_thousandth_short, "RTB-1", "STR-1"),
        (kenward_roger_unadjusted, "MMRM-1", "MMRM-2"),
    ],
)
def test_a_wrong_formula_fails_its_requirement(spoil, failing, unharmed, qualify_only, tmp_path, monkeypatch):
    spoil(monkeypatch)
    process = qualify_only(failing, unharmed)

    assert process.returncode == 1
    assert f"{failing}: " in process.stderr
    rows = rows_of(tmp_path)
    assert set(rows.query("verdict == 'FAILED'")["id"]) == {failing}
    assert set(rows["error"]) == {""}
    assert f"FAILED. 1 of 2 requirements was not met: {failing}." in pages_of(tmp_path, 1)[0]


@pytest.mark.slow
def test_an_exception_is_a_failure_with_its_reason_and_the_rest_go_on(qualify_only, tmp_path, monkeypatch):
    def broken(estimates):
        raise ZeroDivisionError("<b>no</b> imputations")

    monkeypatch.setattr(inferences, "jackknife_variance", broken)
    assert qualify_only("DEL-1", "BAD-4").returncode == 1

    assert rows_of(tmp_path).groupby("id")["verdict"].agg(set).to_dict() == {"DEL-1": {"FAILED"}, "BAD-4": {"Passed"}}
    assert "stopped with an error. ZeroDivisionError: <b>no</b> imputations" in " ".join(pages_of(tmp_path))


def with_edit(name, old, new):
    requirement = REQUIREMENTS[name]
    case = requirement.case.model_copy(update={"edit": FileEdit(file=requirement.case.study, old=old, new=new)})
    return requirement.model_copy(update={"case": case})


@pytest.mark.slow
def test_a_refusal_passes_only_if_it_is_for_the_right_reason():
    accepted, other_reason, not_edited = record.qualify(
        [
            with_edit("BAD-4", "imputations = 5", "imputations = 6"),
            with_edit("BAD-4", "version = 3", "version = 99"),
            with_edit("BAD-4", "not in the file", ""),
        ]
    ).verdicts
    assert (accepted.passed, accepted.observed["outcome"]) == (False, "accepted")
    assert (other_reason.passed, other_reason.observed["outcome"]) == (False, "refused")
    assert not not_edited.passed
    assert "holds it 0 times" in not_edited.error


def test_only_a_number_within_the_tolerance_or_the_right_text_is_met():
    number = ExpectedNumber(figure="se", expected=2, tolerance=0.5, basis="iteration", source="R")
    results = [1.5, 2.5, 1.49, 2.51, float("nan"), float("inf"), "2", None]
    assert [number.is_met_by(result) for result in results] == [True, True] + [False] * 6
    text = ExpectedText(figure="outcome", expected="refused", source="The manual")
    assert [text.is_met_by(result) for result in ("refused", "not refused", 1.0, None)] == [True] + [False] * 3


def test_figures_are_told_apart_and_compared_exactly():
    with pytest.raises(ValueError, match='two figures called "H1: adjusted_p"'):
        named_cells({"testing": pd.DataFrame({"name": ["H1", "H1"], "adjusted_p": [0.1, 0.2]})})
    assert count_differing({"a": 1.0, "b": 2.0, "c": 3.0}, {"a": 1.0, "b": 2.0 + 1e-15, "d": 3.0}) == 3
    with pytest.raises(ValueError, match="no figures"):
        count_differing({}, {})


@pytest.mark.parametrize(
    ("file", "old", "new", "error", "clue"),
    [
        ("expected.csv", '"RTB-2"', '"RTB-1"', ValidationError, "at least 1 item"),
        ("expected.csv", '"RTB-2"', '"RTB-99"', ValueError, "RTB-99, which is no requirement"),
        ("requirements.toml", '"RTB-2"', '"RTB-1"', ValueError, "have one id"),
    ],
)
def test_requirements_and_expected_values_must_pair_up(file, old, new, error, clue, tmp_path):
    for name in ("expected.csv", "requirements.toml"):
        text = (CASES / name).read_text("utf-8")
        (tmp_path / name).write_text(text.replace(old, new) if name == file else text, "utf-8")
    with pytest.raises(error, match=clue):
        read_requirements(tmp_path)


def test_every_study_file_is_some_requirements_case():
    used = {requirement.case.study for requirement in REQUIREMENTS.values()}
    assert {path.name for path in CASES.glob("*.toml")} == {*used, "requirements.toml"}


@pytest.mark.parametrize(
    ("there", "out", "clue"),
    [
        ("qualification.pdf", ".", "An earlier record is there"),
        ("qualification.csv", ".", "An earlier record is there"),
        ("notes.txt", "notes.txt", "It is not a folder"),
        ("notes.txt", "notes.txt/record", "cannot be written there"),
    ],
)
def test_a_bad_folder_is_refused_before_any_work(there, out, clue, tmp_path, monkeypatch):
    (tmp_path / there).write_text("mine")
    monkeypatch.setattr(command, "qualify", lambda requirements: pytest.fail("The cases were run."))
    with pytest.raises(InputError, match=clue):
        in_process("qualify", "--out", tmp_path / out)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {there: "mine"}


def test_a_record_that_appears_during_the_work_is_kept(qualify_only, tmp_path, monkeypatch):
    def overtaken(done):
        (tmp_path / "qualification.pdf").write_text("another's")
        return b"ours"

    monkeypatch.setattr("rtbmi.tlf.qualification.record_pdf", overtaken)
    with pytest.raises(InputError, match="cannot be written there"):
        qualify_only("BAD-4")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"qualification.pdf": "another's"}
