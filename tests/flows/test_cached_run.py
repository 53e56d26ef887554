"""A run that has nothing to compute is sealed without Prefect, and gives the user no less."""

import re
import subprocess
import sys

import httpx
import pytest

from cli import computed, manifest, rtbmi, run_folder, servers_of
from rtbmi import flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import analyse, audit
from trials import bds_trial, write_study

WITHOUT_PREFECT = "import sys; sys.modules['prefect.flows'] = None; from rtbmi.__main__ import main; main()"
SAID = "Every task is in the cache, so no Prefect flow is run"


@pytest.fixture
def by_itself(home, no_pdf, tmp_path, monkeypatch):
    """The command, as if the test's server were one that it starts. Gives its run, and whether it asked for one."""
    asked, real = [], flows.prefect_server
    monkeypatch.setattr(analyse, "configured_url", lambda: None)
    monkeypatch.setattr(flows, "prefect_server", lambda *arguments: asked.append(True) or real(*arguments))

    def run(*arguments, **keys):
        asked.clear()
        analyse.run(write_study(tmp_path, *arguments, **keys), tmp_path / "out")
        return tmp_path / "out" / read_ledger(tmp_path / "out")[-1]["run"], bool(asked)

    return run


def lines(stderr):
    """Without their times."""
    return [line.partition(" s] ")[2] or line for line in stderr.splitlines()]


def test_the_second_run_is_the_first_again_with_no_server(own_home, tmp_path):
    bds = bds_trial().replace({"TRT01P": {"Active": "Active \U0010fffd"}})  # no font has it, which is a finding
    study = write_study(tmp_path, bds, detail="brief", top={"output": {"imputed": ["csv"]}})
    arguments = ["run", study, "--out", tmp_path / "out"]
    first = rtbmi(*arguments)
    (own_home / "server" / "server.log").unlink()
    second = subprocess.run([sys.executable, "-P", "-c", WITHOUT_PREFECT, *arguments], capture_output=True, text=True)
    old, new = run_folder(first), run_folder(second)
    assert not (own_home / "server" / "server.log").exists()
    assert not servers_of(own_home)

    count = len(manifest(old)["tasks"])
    expected = first.stderr.replace("Starting Prefect", SAID)
    expected = expected.replace(f"{count} tasks computed, 0 from", f"0 tasks computed, {count} from")
    assert lines(second.stderr) == lines(expected)
    assert "No installed font" in second.stderr
    assert SAID in (new / "run.log").read_text()

    before, after = manifest(old), manifest(new)
    assert after["tasks"] == [{**task, "cache": "hit"} for task in before["tasks"]]
    of_the_run = {"run.log": "", "report.pdf": ""}  # whose first page names its run
    assert after["files"] | of_the_run == before["files"] | of_the_run
    reports = [(folder / "report.pdf").read_bytes() for folder in (old, new)]
    assert len({re.sub(rb"\(TEST-[^)]* UTC\)", b"", report) for report in reports}) == 1
    assert {key for key in {*before, *after} if before[key] != after[key]} == {"files", "run", "tasks"}
    assert [(entry["status"], entry["run"]) for entry in read_ledger(new.parent)] == [
        ("completed", old.name),
        ("completed", new.name),
    ]
    assert audit.verify(new)
    assert audit.reproduce(new)
    assert audit.diff(old, new)


def test_any_damaged_or_absent_entry_is_computed_again(by_itself, home):
    first, _ = by_itself()
    for task in {task["task"]: task for task in manifest(first)["tasks"]}.values():
        path = home / "cache" / f"{task['key']}.value"
        if task["task"] == "fit":
            path.unlink()
        else:
            path.write_bytes(path.read_bytes()[:-1])
        folder, asked_for_a_server = by_itself()
        assert (computed(folder), asked_for_a_server) == ([task["task"]], True)
        assert (folder / "results.csv").read_bytes() == (first / "results.csv").read_bytes()
    assert not by_itself()[1]


def test_a_partly_cached_run_says_everything_once(by_itself, home, caplog):
    first, _ = by_itself()
    (home / "cache" / f"{manifest(first)['tasks'][-1]['key']}.value").unlink()
    caplog.set_level("INFO", "rtbmi")
    caplog.clear()
    folder, _ = by_itself()
    assert computed(folder) == ["render"]
    assert (caplog.text.count("Validated"), caplog.text.count("Analysed")) == (1, 1)
    assert SAID not in caplog.text + (folder / "run.log").read_text()


def test_changes_are_computed_and_earlier_runs_stay_cached(by_itself):
    assert by_itself()[1]
    for change in ({"alpha": 0.1}, {"bds": bds_trial(seed=1)}):
        folder, asked_for_a_server = by_itself(**change)
        assert asked_for_a_server
        assert "pool" in computed(folder)
    folder, asked_for_a_server = by_itself()
    assert (computed(folder), asked_for_a_server) == ([], False)


def test_the_users_own_server_sees_a_cached_run(run, no_pdf, server, tmp_path):
    def completed_flow_runs():
        only = {"flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}}}
        auth, url = tuple(server["PREFECT_API_AUTH_STRING"].split(":")), server["PREFECT_API_URL"]
        return httpx.post(f"{url}/flow_runs/count", json=only, auth=auth).json()

    run()
    before = completed_flow_runs()
    settings = "".join(f'{name} = "{value}"\n' for name, value in server.items())
    (tmp_path / "profiles.toml").write_text(f'active = "own"\n[profiles.own]\n{settings}')
    process = rtbmi("run", "study.toml", "--out", "out", cwd=tmp_path, env={"PREFECT_HOME": str(tmp_path)})
    assert computed(run_folder(process)) == []
    assert completed_flow_runs() == before + 1
