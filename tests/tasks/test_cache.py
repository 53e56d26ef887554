"""A task is computed again only if its inputs, its code or its stored value changed."""

import pandas as pd

from checkout import copy_as_installed
from cli import EVERY_STEP, computed, rtbmi, run_folder
from rtbmi import flows
from rtbmi.commands import audit
from trials import bds_trial, write_study


def test_only_what_depends_on_a_change_is_recomputed(run, no_pdf):
    run()
    assert computed(run(title="A new title")) == ["render"]
    assert computed(run(alpha=0.1)) == ["pool", "render"]
    assert computed(run(strategy="mar")) == ["ancova", "pool", "render", "resample", "strategy"]
    bds = bds_trial()
    bds.loc[0, "AVAL"] += 1
    assert computed(run(bds)) == sorted(set(EVERY_STEP))  # the other arm's fit and imputation stand


def test_changed_method_code_is_not_served_from_the_cache(run, no_pdf, server, tmp_path):
    before = run(detail="brief")
    edited = copy_as_installed(tmp_path / "code")
    source = edited / "methods" / "strategies" / "return_to_baseline.py"
    source.write_text(source.read_text().replace("data.baseline_mean - data.mar_mean", "1 - data.mar_mean"))
    arguments = ("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    after = run_folder(rtbmi(*arguments, env={**server, "PYTHONPATH": str(edited.parent)}))
    assert computed(after) == EVERY_STEP
    assert (after / "results.csv").read_text() != (before / "results.csv").read_text()


def test_analyses_that_share_a_mar_fit_share_its_tasks(run, no_pdf):
    first = {"id": "rtb", "visits": ["Week 1", "Week 2", "Week 3"], "reference": "Placebo", "inference": ["rubin"]}
    others = [{"id": name, "based_on": "rtb", "strategy": name} for name in ("mar", "jr", "cir", "washout")]
    tasks = computed(run(top={"analysis": [first, *others]}))
    assert (tasks.count("fit"), tasks.count("strategy")) == (2, 5)
    tipping = {**first, "tipping": {"Active": [0, 3, 1]}, "better": "lower", "margin": 1}
    folder = run(top={"analysis": [tipping]})
    assert computed(folder) == ["pool", "render"]
    assert len(pd.read_csv(folder / "tipping.csv")) == 4
    assert audit.reproduce(folder)


def test_corrupt_cache_entries_are_recomputed(home, no_pdf, tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    first = flows.run_study(study, out)
    for path in (home / "cache").glob("*.value"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    second = flows.run_study(study, out)
    for path in (path for path in (home / "cache").iterdir() if not path.suffix):
        path.write_text("{")
    third = flows.run_study(study, out)
    assert computed(first) == computed(second) == computed(third)
    assert len({(run / "results.csv").read_bytes() for run in (first, second, third)}) == 1
    assert computed(flows.run_study(study, out)) == []
