"""`Results` in a notebook: its summary, its figures and its imputed data."""

import copy
import dataclasses
import pickle
import re
from base64 import b64decode
from html import unescape
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fontTools.ttLib import TTFont
from jupyter_client.manager import run_kernel

import rtbmi
import rtbmi.api
from reports import assert_shows, built, named, words
from rtbmi.tlf.model import Figure
from shared import SHARED, needs_shared
from trials import EXACT, RUBIN, RULE, THREE, bds_trial, endpoint, study, write_study

HEAVY = "[name for name in ('matplotlib', 'prefect', 'weasyprint') if name in sys.modules]"


def plan(*others, **keys):
    settings = study(**RUBIN, **keys)
    settings["analysis"] += [{"based_on": "a", **other} for other in others]
    return settings


@pytest.fixture(scope="module")
def results():
    mmrm = {"id": "mixed", "estimator": "mmrm", "inference": ["satterthwaite"], "imputations": []}
    return rtbmi.analyze(plan(mmrm, title="Primary"), bds=bds_trial(gaps=0.1))


def both_forms(results):
    """The summary's lines, as text and as a browser shows them."""
    shown = re.sub("<br>", "\n", results._repr_html_()).replace("</td><td>", "  ")
    return repr(results).splitlines(), unescape(re.sub("<[^>]*>", "", shown)).splitlines()


def line_after(lines, start):
    return lines[next(number for number, line in enumerate(lines) if line.strip().startswith(start)) + 1]


def svg_text(figure):
    texts = ElementTree.fromstring(figure.svg).iter("{http://www.w3.org/2000/svg}text")
    return " ".join(" ".join(text.text for text in texts).split())


# The summary.


@pytest.mark.slow
def test_it_prints_what_the_report_prints_and_names_each_scale():
    logs, percent = {"id": "b", "transform": "log"}, {"id": "c", "response": "percent-change"}
    settings = plan(logs, percent, {"id": "d", "responder": RULE}, better="lower")
    (printed,) = named(built(settings, bds_trial(), ["summary"])[0], "summary")
    in_report = [row for group in printed.body.groups for row in group.rows if len(row) > 1]
    measures = [
        "Difference in change at Week 3",
        "Geometric mean ratio at Week 3",
        "Difference in percent change at Week 3, in percentage points",
        "Difference in responders at Week 3",
    ]
    for lines in both_forms(rtbmi.analyze(settings, bds=bds_trial())):
        for measure, (*_, estimate, limits, p_value, conclusion) in zip(measures, in_report, strict=True):
            expected = f"Active vs Placebo {estimate.split()[0]} {limits} {p_value} {conclusion}"
            assert line_after(lines, measure).split() == expected.split()


@pytest.mark.slow
def test_decisions_replace_conclusions_and_whatever_is_tested_is_shown():
    hypotheses = [
        {"name": "Odds", "analysis": "b", "arm": "High", "quantity": "odds-ratio"},
        {"name": "Early", "analysis": "c", "arm": "Low", "visit": "Week 1"},
        {"name": "Main", "analysis": "a", "arm": "High"},
    ]
    settings = plan({"id": "b", "responder": RULE}, {"id": "c", "better": "higher"}, better="lower")
    settings["testing"] = {"procedure": "sequence", "hypotheses": hypotheses}
    results = rtbmi.analyze(settings, bds=bds_trial(arms=THREE))
    assert list(results.testing["decision"]) == ["rejected", "wrong direction", "not reached"]
    assert "superior" in set(results.table.query("arm == 'High' and visit == 'Week 3'")["conclusion"])
    odds = results.testing.iloc[0]
    for lines in both_forms(results):
        assert_shows(line_after(lines, "Odds ratio of").split(")")[0], odds.estimate, odds.lower, odds.upper)
        assert line_after(lines, "Difference in change at Week 1").endswith("Early: wrong direction")
        assert any(line.endswith("Main: not reached") for line in lines)
        assert not any("Superior" in line for line in lines)


def test_one_arm_shows_its_own_estimates():
    results = rtbmi.analyze(study(**RUBIN, responder=RULE), bds=bds_trial(arms=("Placebo",)))
    mean, share = (endpoint(results.table, quantity) for quantity in ("lsmean", "proportion"))
    for lines in both_forms(results):
        assert_shows(line_after(lines, "LS mean change"), mean.estimate, mean.lower, mean.upper)
        assert_shows(line_after(lines, "Percentage of"), 100 * share.estimate, 100 * share.lower, 100 * share.upper)


@pytest.mark.slow
def test_it_says_what_it_leaves_out():
    others = [{"id": f"s{number}", "title": f"Sensitivity {number}"} for number in range(1, 8)]
    results = rtbmi.analyze(plan(*others), bds=bds_trial(arms=THREE))
    assert repr(results).count("vs Placebo") == 12
    assert 'Not shown: 4 more estimates, of "Sensitivity 6", "Sensitivity 7".' in repr(results)

    warnings = [rtbmi.Finding("bds", f"row {row}", "It is odd.", "Check it.", "warning") for row in range(7)]
    note = rtbmi.Finding("bds", "", "A note.", "", "note")
    for lines in both_forms(dataclasses.replace(results, findings=(note, *warnings))):
        assert [line for line in lines if "odd" in line] == [f"Warning: bds, row {n}: It is odd." for n in range(5)]
        assert "In .findings: remedies, 2 more warnings, 1 note." in lines


@pytest.mark.slow
@needs_shared
def test_a_whole_plan_is_short():
    results = rtbmi.analyze(SHARED / "studies" / "pilot-plan.toml")
    assert len(repr(results)) < 3000 and len(results._repr_html_()) < 4000
    assert "ADAS-Cog (11), return to baseline" in repr(results) and "adas-rtb" not in repr(results)
    assert results.findings[0].problem in repr(results)
    assert repr(results).isascii()


@pytest.mark.slow
def test_users_text_stays_text():
    text = r"<img src=x> & $5 or $6, \(a\)"
    results = rtbmi.analyze(study(**RUBIN, title=f"{text}\x1b[2J"), bds=bds_trial(arms=("Placebo", text)))
    shown = results._repr_html_()
    assert "<img" not in shown and "\x1b" not in shown + repr(results)
    assert not re.search(r"[$\\]", re.sub(r"<span>.</span>", "", shown))
    for lines in both_forms(results):
        assert sum(text in line for line in lines) == 2
    assert svg_text(results.figures("trajectory-figure")[0]).count(text) == 2


# The figures.


@pytest.mark.slow
def test_the_figures_are_the_reports_with_their_titles_and_footnotes():
    settings = plan({"id": "b", "strategy": "jr", "detail": "brief"})
    settings["report"] = {"footnotes": ["Draft."], "outputs": {"change-figure": {"number": "14.2", "title": "Ours"}}}
    in_report = [output for output in built(settings, bds_trial())[0].outputs if isinstance(output.body, Figure)]
    figures = rtbmi.analyze(settings, bds=bds_trial()).figures()
    assert [figure.name for figure in figures] == [output.name for output in in_report]
    for figure, output in zip(figures, in_report, strict=True):
        assert re.findall(r' d="[^"]*"', figure.svg) == re.findall(r' d="[^"]*"', output.body.svg)
        assert f"{unescape(words(output))} {output.source}" in svg_text(figure)
    assert sum("Figure 14.2. Ours" in svg_text(figure) for figure in figures) == 1


@pytest.mark.slow
def test_one_figure_is_chosen_and_saved(results, tmp_path):
    (figure,) = results.figures("change-figure", "mixed")
    assert (figure.name, figure.analyses) == ("change-figure", ("mixed",))
    figure.save(tmp_path / "change.svg")
    assert (tmp_path / "change.svg").read_text("utf-8") == figure.svg
    regular = TTFont(BytesIO(b64decode(re.findall(r"base64,([^)]*)", figure.svg)[0])))
    assert set(svg_text(figure)) <= set(map(chr, regular.getBestCmap()))
    with pytest.raises(ValueError, match="saved as SVG"):
        figure.save(tmp_path / "change.png")
    assert not (tmp_path / "change.png").exists()
    with pytest.raises(rtbmi.InputError, match='Did you mean "forest-figure"'):
        results.figures("forest")
    with pytest.raises(rtbmi.InputError, match='no analysis "b"'):
        results.figures(analysis="b")


# The imputed data.


@pytest.mark.slow
@pytest.mark.parametrize("keys", [RUBIN, {**RUBIN, "strategy": "jr", "model": "common"}, EXACT])
def test_the_imputed_data_give_the_table(keys, monkeypatch):
    monkeypatch.setattr("rtbmi.methods.plan.BLOCK", 700)  # several blocks
    bds = bds_trial(gaps=0.1)
    results = rtbmi.analyze(study(**keys), bds=bds)
    bds.loc[:, ["AVAL", "BASE"]] = 0.0  # as a later cell might
    imputed = results.imputed()
    assert list(imputed.query("IMPNUM == 1 and ABLFL == 'Y'")["AVAL"]) == list(bds_trial(gaps=0.1)["BASE"][::3])
    for row in results.table.query("quantity == 'difference'").itertuples():
        datasets = imputed[imputed["AVISIT"] == row.visit].groupby("IMPNUM")
        estimates = [-smf.ols("CHG ~ TRT01P + BASE", one).fit().params["TRT01P[T.Placebo]"] for _, one in datasets]
        assert row.estimate == pytest.approx(np.mean(estimates), abs=1e-10)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [("mixed", 'is an MMRM.*Name one of "a"'), ("mixd", 'Did you mean "mixed"'), (None, "several analyses")],
)
def test_an_analysis_with_no_imputed_data_is_refused(analysis, message, results):
    with pytest.raises(rtbmi.InputError, match=message):
        results.imputed(analysis)


def test_what_a_run_could_not_export_is_refused(results, monkeypatch):
    clashing = rtbmi.analyze(study(**RUBIN, covariates=["IMPNUM"]), bds=bds_trial().rename(columns={"AGE": "IMPNUM"}))
    with pytest.raises(rtbmi.InputError, match="a column IMPNUM of their own"):
        clashing.imputed()
    monkeypatch.setattr("rtbmi.schemas.limits.EXPORTED_ROWS", 1000)
    with pytest.raises(rtbmi.InputError, match=r"Results\.imputed.*rows; the limit is 1,000"):
        results.imputed("a")


def test_a_flaw_that_only_the_export_meets_is_a_warning():
    bds = bds_trial().assign(AVISITN=lambda b: b["AVISIT"].str[-1].astype(int))
    bds.loc[bds["AVAL"].first_valid_index(), "AVISITN"] = 99
    results = rtbmi.analyze(study(**RUBIN), bds=bds)
    with pytest.warns(UserWarning, match="AVISITN"):
        results.imputed()


def test_other_random_numbers_are_noticed(results, monkeypatch):
    monkeypatch.setattr("rtbmi.methods.plan.Plan.imputation_blocks", [range(7), range(7, 20)])
    with pytest.raises(RuntimeError, match="other values"):
        results.imputed("a")


# As a dataclass, and in a kernel.


@pytest.mark.slow
def test_it_is_still_a_plain_dataclass(results):
    names = ["table", "findings", "diagnostics", "tipping", "tipping_points", "subgroups", "testing"]
    assert rtbmi.Results is rtbmi.api.Results
    assert list(dataclasses.asdict(results)) == list(vars(results)) == names
    for same in (pickle.loads(pickle.dumps(results)), copy.copy(results), copy.deepcopy(results)):
        assert repr(same) == repr(results)
        pd.testing.assert_frame_equal(same.imputed("a"), results.imputed("a"))
    by_hand = rtbmi.Results(results.table.head(2), *(getattr(results, name) for name in names[1:5]))
    for other in (by_hand, dataclasses.replace(results, table=results.table.head(2))):
        assert ".table 2," in repr(pickle.loads(pickle.dumps(other)))
        with pytest.raises(rtbmi.InputError, match="only their tables"):
            other.figures()


@pytest.mark.slow
def test_in_a_real_kernel(tmp_path):
    write_study(tmp_path, **RUBIN, title="Primary")

    with run_kernel(cwd=tmp_path) as kernel:

        def cell(code):
            messages = []
            reply = kernel.execute_interactive(code, timeout=120, output_hook=messages.append)
            assert reply["content"]["status"] == "ok", reply["content"]
            shown = [message["content"]["data"] for message in messages if "data" in message["content"]]
            return [data for data in shown if data["text/plain"]]

        def last(code):
            return cell(code)[-1]  # after any progress

        summary = last("import sys, rtbmi; results = rtbmi.analyze('study.toml'); results")
        assert "<table>" in summary["text/html"]
        assert "Primary" in summary["text/plain"] and len(summary["text/plain"]) < 1000
        assert last("results.imputed()['IMPNUM'].nunique()")["text/plain"] == "20"
        assert last(HEAVY)["text/plain"] == "[]"

        pictures = [data["image/svg+xml"] for data in cell("(figures := results.figures())") if len(data) > 1]
        assert len(pictures) == int(last("len(figures)")["text/plain"]) >= 3
        assert all("Source: bds.csv" in picture for picture in pictures)
        assert last("figures[0]")["image/svg+xml"] == pictures[0]
        assert "no such figure" in last("results.figures('tipping-figure')")["text/plain"]
        assert last(HEAVY)["text/plain"] == "['matplotlib']"
