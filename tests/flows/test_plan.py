"""A whole analysis plan over several datasets, through the flow, its cache and a refresh."""

import os

import pandas as pd
import pytest

import rtbmi
from cli import computed, manifest
from plans import plan_data, plan_keys, write_plan
from rtbmi import flows
from rtbmi.audit.ledger import read_ledger
from rtbmi.commands import audit
from rtbmi.tlf.datasets.csv_files import csv_bytes
from trials import RUBIN, bds_trial, study, toml


def refresh(folder, keys, data):
    path = write_plan(folder, keys, data)
    for name in data:
        os.utime(folder / name, (0, 0))  # exports that finished long ago
    return flows.refresh_study(path, folder / "out")


def test_a_plan_is_run_cached_reproduced_and_refreshed(home, no_pdf, tmp_path, capsys):
    keys, data = {**plan_keys(), "output": {"imputed": ["csv"]}}, plan_data()
    first = refresh(tmp_path, keys, data)
    results = rtbmi.analyze(tmp_path / "study.toml")
    tables = {
        "results.csv": results.table,
        "subgroups.csv": results.subgroups,
        "testing.csv": results.testing,
        "tipping.csv": results.tipping,
        "tipping-points.csv": results.tipping_points,
    }
    for name, table in tables.items():
        assert (first / name).read_bytes() == csv_bytes(table), name
    assert set(pd.read_csv(first / "findings.csv")["problem"]) == {finding.problem for finding in results.findings}
    assert sorted(path.name for path in (first / "imputed").iterdir()) == ["1-score.csv", "3-ratio.csv"]
    assert set(pd.read_csv(first / "imputed-subjects.csv")["analysis"]) == {"score", "ratio"}
    assert "ADT" not in pd.read_parquet(
        first / "inputs" / "dataset-1-advs.parquet"
    )  # only the other one's events need it

    assert audit.verify(first)
    assert audit.reproduce(first)
    assert capsys.readouterr().out.count("bit-identical") == len(tables)
    assert refresh(tmp_path, keys, data) == first
    assert computed(flows.run_study(tmp_path / "study.toml", tmp_path / "out")) == []

    data["adqs.csv"].loc[0, "AVAL"] += 1
    second = refresh(tmp_path, keys, data)
    missed = [task for task in manifest(second)["tasks"] if task["cache"] == "miss"]
    assert {"validate", "pool"} <= {task["task"] for task in missed}
    assert not [task for task in missed if task["label"].startswith(("weight", "ratio"))]
    capsys.readouterr()
    assert audit.diff(first, second)
    said = capsys.readouterr().out
    assert "S0000, visit Week 1 (in score): " in said
    assert "Datasets changed (1)\n  BDS: " in said

    data["advs.csv"] = data["advs.csv"][:120]
    with pytest.raises(rtbmi.InputError) as caught:
        refresh(tmp_path, keys, data)
    assert str(caught.value.findings[0]).startswith("advs.csv: It has 120 rows where the current run had 180")
    assert list(read_ledger(tmp_path / "out")[0]["inputs"]) == ["bds", "datasets.advs", "adsl"]


def test_a_name_cannot_choose_where_its_dataset_is_stored(home, no_pdf, tmp_path):
    names = ["bds", "analysed", "../x", "a b", "a/b"]
    (analysis,) = study(1, **RUBIN)["analysis"]
    for number in range(len(names)):
        bds_trial(seed=number, n=12, visits=1, dropout=0).to_csv(tmp_path / f"{number}.csv", index=False)
    keys = {
        **study(),
        "data": {"datasets": {name: f"{number}.csv" for number, name in enumerate(names)}},
        "analysis": [{**analysis, "id": name, "dataset": name} for name in names],
    }
    (tmp_path / "study.toml").write_text(toml(keys))
    run = flows.run_study(tmp_path / "study.toml", tmp_path / "out")
    stored = ["analysed", "dataset-1-bds", "dataset-2-analysed", "dataset-3-x", "dataset-4-a_b", "dataset-5-a_b"]
    assert sorted(path.stem for path in run.rglob("inputs/*.parquet")) == stored
    assert audit.verify(run)
    assert audit.reproduce(run)
