import hashlib
import json
import shutil
import stat

import pandas as pd
import pytest

from cli import in_process, manifest, rtbmi
from rtbmi import InputError, flows
from rtbmi.audit.ledger import LEDGER, read_ledger
from rtbmi.audit.manifest import checksum_line
from rtbmi.audit.verify import file_faults, ledger_faults
from rtbmi.commands import audit
from rtbmi.methods.imputation import draws, em
from trials import DATED, to_bds, wide_trial, with_events, write_study


@pytest.fixture
def copy(one_run, tmp_path):
    return shutil.copytree(one_run, tmp_path / "elsewhere" / "renamed")


def reseal(folder, edit):
    """What someone would do who changed a run and covered it up inside the folder."""
    facts = manifest(folder)
    edit(facts)
    facts["files"] = {name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in facts["files"]}
    (folder / "manifest.json").write_text(json.dumps(facts))
    (folder / "manifest.sha256").write_bytes(checksum_line((folder / "manifest.json").read_bytes()))


def test_what_a_run_folder_holds(one_run):
    facts = manifest(one_run)
    assert set(facts["files"]) >= {"report.pdf", "results.csv", "findings.csv", "run.log", "inputs/bds.parquet"}
    assert facts["inputs"]["bds"]["sha256"] == hashlib.sha256((one_run.parents[1] / "bds.csv").read_bytes()).hexdigest()
    assert {"format", "user", "platform", "versions", "random", "settings", "tasks", "run"} <= set(facts)
    assert "AGE" not in pd.read_parquet(one_run / "inputs" / "bds.parquet")  # the study does not use it
    assert "Task render (report)" in (one_run / "run.log").read_text()


def test_a_run_folder_has_private_modes(one_run):
    assert all(path.stat().st_mode & 0o077 == 0 for path in [one_run, one_run.parent / LEDGER, *one_run.rglob("*")])


def test_a_team_folder(home, no_pdf, tmp_path):
    folder = flows.run_study(write_study(tmp_path, top={"output": {"access": "group"}}), tmp_path / "out")
    paths = (folder.parent, folder.parent / LEDGER, folder, folder / "results.csv", home / "cache")
    assert [stat.S_IMODE(path.stat().st_mode) & 0o777 for path in paths] == [0o770, 0o660, 0o750, 0o640, 0o700]


def test_a_copy_verifies_by_itself_until_it_is_touched(copy):
    assert in_process("verify", copy).returncode == 0
    (copy / "results.csv").write_text("")
    (copy / "run.log").unlink()
    (copy / "inputs" / ".note").write_text("")
    process = rtbmi("verify", copy)
    assert process.returncode == 1
    assert process.stdout.splitlines() == ["inputs/.note: added", "results.csv: changed", "run.log: absent"]


@pytest.mark.parametrize("text", ['{"format": 1, "files": {}}', "[]", "", None])
def test_a_changed_or_absent_manifest(copy, text):
    (copy / "manifest.json").unlink() if text is None else (copy / "manifest.json").write_text(text)
    assert file_faults(copy)[0].startswith("manifest.json: ")


def test_breaks_in_the_ledger(home, no_pdf, tmp_path):
    out = tmp_path / "out"
    first = flows.run_study(write_study(tmp_path), out)
    with pytest.raises(InputError):
        flows.run_study(write_study(tmp_path, reference="Nobody"), out)
    last = flows.run_study(write_study(tmp_path), out)
    assert [entry["status"] for entry in read_ledger(out)] == ["completed", "failed", "completed"]
    assert 'no arm "Nobody"' in read_ledger(out)[1]["reason"]
    assert not list(ledger_faults(first))

    one, two, three = (out / LEDGER).read_text().splitlines(keepends=True)
    for lines, fault in [
        ([one, two.replace("failed", "passed"), three], "line 2: changed"),
        ([one, "garbage\n", three], "line 2: changed"),
        ([one, three], "line 2: the chain breaks"),
        ([one, two], f"has lost the line of {last.name}"),
        ([], "absent or empty"),
    ]:
        (out / LEDGER).write_text("".join(lines))
        assert fault in next(ledger_faults(first))

    (out / LEDGER).write_text(one + two + three)
    reseal(first, lambda facts: facts.update(user="someone else"))
    assert not file_faults(first)
    assert list(ledger_faults(first)) == ["manifest.json: is not the one that ledger.jsonl recorded"]


def test_reproduce_needs_only_the_folder(copy, tmp_path):
    process = rtbmi("reproduce", copy, env={"RTBMI_HOME": str(tmp_path / "none")})
    assert (process.returncode, "bit-identical" in process.stdout) == (0, True)
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    ("error", "numpy", "passes"), [(1e-12, "1.0", True), (1e-12, None, False), (0.01, "1.0", False)]
)
def test_reproduce_elsewhere(copy, capsys, error, numpy, passes):
    table = pd.read_csv(copy / "results.csv")
    table.loc[2, "estimate"] += error
    table.to_csv(copy / "results.csv", index=False)
    reseal(copy, lambda facts: facts["versions"].update({"numpy": numpy} if numpy else {}))
    assert audit.reproduce(copy) is passes
    printed = capsys.readouterr().out
    assert (
        f"the largest difference is {error:.3g}, in estimate, line 4 of results.csv (a, Week 1, difference" in printed
    )
    assert ("numpy: 1.0 -> " in printed) is bool(numpy)


def test_a_run_whose_inference_the_data_decided_reproduces(home, no_pdf, tmp_path, capsys):
    """It also has a model on treatment, so every kind of task is compared with `analyze`'s own steps."""
    wide, bds, _ = with_events(wide_trial(), share=0.2)
    carriers = wide[wide["REASON"] == "COMPLETED"].groupby("TRT01P").head(2)["USUBJID"]
    bds = bds.assign(RARE=bds["USUBJID"].isin(carriers) * 1.0)
    folder = flows.run_study(write_study(tmp_path, bds, covariates=["RARE"], events=DATED), tmp_path / "out")
    assert set(pd.read_csv(folder / "results.csv").query("primary")["inference"]) == {"jackknife"}
    for said in (capsys.readouterr().err, (folder / "findings.csv").read_text()):
        assert said.count("The jackknife is used instead") == 1
    assert audit.reproduce(folder)
    assert "bit-identical" in capsys.readouterr().out


@pytest.mark.parametrize(("shift", "passes"), [(2e-6, True), (1e-3, False)])
def test_a_chain_keeps_its_length_if_only_rounding_would_change_it(home, no_pdf, tmp_path, monkeypatch, shift, passes):
    """The run's rate is just over the one at which its chains need a sixth step, and the rate now is just under."""
    edge, real_em = draws.FORGOTTEN ** (1 / 5), em.em

    def with_rate(rate):
        monkeypatch.setattr(em, "em", lambda *arguments: (real_em(*arguments)[0], em.Convergence(12, rate)))

    with_rate(edge + shift / 2)
    run = flows.run_study(write_study(tmp_path, to_bds(wide_trial(gaps=0.1))), tmp_path / "out")
    assert {model["augmentation_steps"] for model in manifest(run)["diagnostics"]["a"]["models"]} == {6}
    with_rate(edge - shift / 2)
    assert audit.reproduce(run) == passes
