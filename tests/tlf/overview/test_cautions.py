"""A warning that bears on a conclusion stands beside it, wherever the conclusion is shown."""

import json

import pandas as pd
import pytest
from worlds import World, study

import rtbmi
from cli import in_process, run_folder
from ordinary import EVENTS, QUICK, trial_of
from reports import assert_well_laid_out, built, named, pages, words
from rtbmi.tlf.render.pdf import render_pdf
from trials import toml

pytestmark = pytest.mark.slow

_, (BDS, ADSL) = trial_of(World((70, 70), (0, -1), retrieved=0.2), not_yet_due=0.25)
FALLS_BACK = {"strategy": "retrieved-dropout", "events": EVENTS | {"fallback": "washout", "fewest_retrieved": 30}}


def interim_study():
    keys = study(not_yet_due="exclude", events=EVENTS, better="lower", detail="brief", **QUICK)
    keys["analysis"] += [{"id": name, "based_on": "a", **FALLS_BACK} for name in ("tested", "untested")]
    hypotheses = [{"name": f"H{name}", "analysis": name} for name in ("a", "tested")]
    return keys | {"testing": {"procedure": "sequence", "hypotheses": hypotheses}}


def test_on_the_first_page_and_under_the_tables():
    report, _ = built(interim_study(), BDS.merge(ADSL))
    page = {answer.question: " ".join(answer.paragraphs) for answer in report.first_page}
    assert list(page)[list(page).index("Primary result") + 1] == "Caution"
    assert "these results are interim" in page["Data cut"]
    assert "subjects are left out" in page["Caution"]
    assert 'fallback to washout (in "tested")' in page["Multiplicity"]
    assert 'fallback to washout (in "untested")' in page["Sensitivity analyses"]
    assert page["Warnings"].startswith("No further warning")

    assert "Caution: interim results." in words(*named(report, "primary", "a"))
    assert "Caution: interim results; fallback to washout." in words(*named(report, "primary", "tested"))
    assert "fallback to washout (in" in words(*named(report, "testing"))
    assert "whose endpoint was due by" in words(*named(report, "estimands"))


def test_many_cautions_still_fit_the_first_page():
    _, (bds, adsl) = trial_of(World((25, 25), (0, 0.3), sd_of_logs=0.6, retrieved=0.2), not_yet_due=0.1)
    rules = [{"name": f"Below {limit}", "op": "<", "threshold": limit} for limit in (15, 18, 20)]
    keys = {"response": "percent-change", "better": "lower", "margin": 5, "responder": rules, "detail": "brief"}
    keys = study(2, **keys, **FALLS_BACK, **QUICK)
    report, _ = built(keys, bds.merge(adsl))
    first, second, *_ = pages(render_pdf(report, {}))
    assert_well_laid_out([first])
    assert "Contents" in second.extract_text()

    cautions, text = rtbmi.analyze(keys, bds, adsl).cautions["a"], " ".join(first.extract_text().lower().split())
    assert len(cautions) >= 7
    assert all(finding.caution.lower() in text for finding in cautions)


def test_in_results():
    results = rtbmi.analyze(interim_study(), BDS, ADSL)
    assert [each.caution for each in results.cautions["tested"]] == ["interim results", "fallback to washout"]
    assert set(results.cautions["tested"]) <= set(results.findings)
    for shown in (repr(results), results._repr_html_()):
        assert "CAUTION: interim results; fallback to washout" in shown


def test_in_the_terminal_and_the_run_folder(home, no_pdf, tmp_path):
    BDS.to_csv(tmp_path / "bds.csv", index=False)
    ADSL.to_csv(tmp_path / "adsl.csv", index=False)
    (tmp_path / "study.toml").write_text(toml(interim_study() | {"data": {"bds": "bds.csv", "adsl": "adsl.csv"}}))
    process = in_process("run", "study.toml", cwd=tmp_path)
    under_results = process.stderr.partition("At the endpoint")[2]
    row = next(line for line in under_results.splitlines() if line.split()[:1] == ["untested"])
    assert row.rstrip().endswith("interim results; fallback to washout")
    assert "Caution on tested, untested: fallback to washout. There are too few" in under_results

    folder = run_folder(process)
    cautions = pd.read_csv(folder / "findings.csv").dropna(subset="caution").groupby("analysis")["caution"].agg(list)
    assert (cautions["a"], cautions["tested"]) == (["interim results"], ["interim results", "fallback to washout"])
    (analysis_set,) = json.loads((folder / "ars.json").read_bytes())["analysisSets"]
    assert "started too late" in analysis_set["description"]
