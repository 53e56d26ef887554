"""`rtbmi run --only` gives the whole run's numbers, says that it is partial, and is never the current run."""

import json

import pandas as pd
import pytest

import rtbmi
from blinded import FINAL, blinded, cut, write
from cli import computed, in_process, manifest, run_folder
from reports import pages
from rtbmi import flows
from rtbmi.audit.current import current_run
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit

OTHERS = [
    {"id": "jr", "based_on": "a", "strategy": "jr", "subgroups": ["SEX"], "dataset": "other"},
    {"id": "mar", "based_on": "a", "strategy": "mar", "inference": ["bootstrap"], "resamples": 30},
]


def study_in(folder, tested="a"):
    data = cut(FINAL)
    top = {
        "data": {"bds": "bds.csv", "adsl": "adsl.csv", "datasets": {"other": "other.csv"}},
        "testing": {"procedure": "holm", "hypotheses": [{"name": "H", "analysis": tested, "arm": "Drug 5 mg"}]},
        "report": {"outputs": {"a/primary": {"number": "14.1"}}},
        "output": {"imputed": "csv"},
    }
    keys = blinded(*OTHERS, top=top, blind=False, detail="brief")
    return write(folder, keys, {**data, "other": data["bds"].assign(AVAL=data["bds"]["AVAL"].round(), CHG=None)})


def test_its_numbers_are_those_of_the_whole_run(home, no_pdf, tmp_path):
    study, out = study_in(tmp_path, tested="mar"), tmp_path / "out"
    parts = [flows.run_study(study, out, only=[name]) for name in ("jr", "mar")]
    assert current_run(out, "TEST", "study.toml") is None
    whole = flows.refresh_study(study, out)
    assert computed(whole).count("pool") == 1  # The other two were in the cache.

    for part, name in zip(parts, ("jr", "mar"), strict=True):
        lines = (whole / "results.csv").read_text().splitlines()
        assert (part / "results.csv").read_text().splitlines()[1:] == [each for each in lines if each.startswith(name)]
        assert manifest(part)["only"] == [name]
        assert audit.verify(part)
        assert audit.reproduce(part)
    for part, name in ((0, "subgroups.csv"), (0, "adam/admi2.csv"), (1, "testing.csv"), (1, "imputed/3-mar.csv")):
        assert (parts[part] / name).read_bytes() == (whole / name).read_bytes()
    assert not (parts[0] / "testing.csv").exists()

    # Even one that names every analysis, of data that a refresh would refuse as half written, changes nothing.
    before = (tmp_path / "bds.csv").read_text()
    pd.concat([cut(FINAL)["bds"], cut(FINAL)["bds"].assign(AVISIT="Unscheduled", ABLFL="")]).to_csv(
        tmp_path / "bds.csv", index=False
    )
    flows.run_study(study, out, only=["a", "jr", "mar"])
    (tmp_path / "bds.csv").write_text(before)
    assert flows.refresh_study(study, out) == whole
    assert [entry["status"] for entry in read_ledger(out)] == ["partial", "partial", "completed", "partial"]


def test_it_says_that_it_is_partial_and_calls_no_other_analysis_primary(home, server, tmp_path):
    study = study_in(tmp_path)
    (tmp_path / "bds.csv").unlink()  # which only the others need
    process = in_process("run", study, "--only", "jr", "--out", tmp_path / "out", env=server)
    run = run_folder(process)
    assert 'This run is partial: it has only "jr"' in process.stderr
    texts = [" ".join(page.extract_text().split()) for page in pages((run / "report.pdf").read_bytes())]
    assert all("Partial run" in text for text in texts)
    assert "The primary analysis is among those left out." in texts[0]
    assert "every conclusion here is nominal" in texts[0]
    assert not [text for text in texts if "Primary analysis" in text or "Primary result" in text]
    assert "PRIMARY OUTCOME" not in (run / "ars.json").read_text("utf-8")
    assert json.loads((run / "ars.json").read_bytes())["name"].startswith("PARTIAL")


def test_an_unknown_id_is_refused(tmp_path):
    with pytest.raises(rtbmi.InputError, match=r'--only: There is no analysis "marr"\. Did you mean "mar"'):
        in_process("run", study_in(tmp_path), "--only", "marr", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
