"""The first page says what the result tables do, and claims no more."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from reports import APPENDIX, assert_shows, assert_well_laid_out, built, gathered, pages, words
from rtbmi.tlf.overview.conclusions import primary_result
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.report import make_report
from sap import undrawn  # noqa: F401
from slow_plan_random import dated_bds, random_plan
from trials import EXACT, RUBIN, RULE, THREE, endpoint, study, to_bds, visits_of, wide_trial

pytestmark = pytest.mark.usefixtures("undrawn")  # the first page cites figures, and shows none

WIDE = wide_trial(n=60)
BDS, THREE_ARMS = to_bds(WIDE), to_bds(wide_trial(n=60, arms=THREE))
BRIEF = {"detail": "brief", **EXACT}


def study_of(first, *others, **top):
    """The other analyses are based on the first, and are called b, c and so on."""
    keys = study(**{**BRIEF, **first}) | top
    keys["analysis"] += [{"id": chr(ord("b") + i), "based_on": "a", **other} for i, other in enumerate(others)]
    return keys


def first_page(keys, bds=BDS):
    """Its text by question, and results.csv."""
    report, tables = built(keys, bds)
    return {answer.question: " ".join(answer.paragraphs) for answer in report.first_page}, tables["results.csv"]


def numbers_in(sentence):
    return sentence.partition(" was ")[2].partition("; ")[0]


@pytest.mark.slow
def test_the_study_its_data_cut_and_its_result():
    page, results = first_page(study_of({"better": "lower"}, study={"id": "X", "data_cut": date(2026, 3, 1)}))
    row, missing = endpoint(results), WIDE["Week 3"].isna().sum()
    assert (page["Study"], page["Data cut"]) == ("X", "2026-03-01")
    assert f"120 subjects, of whom {missing} ({missing / 1.2:.1f}%) had no value" in page["Primary analysis"]
    assert page["Primary result"].startswith("At Week 3, the difference from Placebo in mean change from baseline")
    assert_shows(numbers_in(page["Primary result"]), row.estimate, row.lower, row.upper)
    assert f"; {row.conclusion})" in page["Primary result"]
    assert page["Sensitivity analyses"] == "There is no other estimate of the same estimand."
    assert page["Warnings"].startswith("No warning bears on the primary analysis.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "quantity", "times", "said"),
    [
        ({"transform": "log"}, "ratio", 1, "geometric mean ratio to Placebo"),
        ({"response": "percent-change"}, "difference", 1, "mean percent change from baseline in SCORE, in percentage"),
        ({"responder": RULE, "estimator": "multiple-imputation", **RUBIN}, "risk-difference", 100, "change ≤ -2"),
        ({"better": "lower", "margin": 3}, "difference", 1, "one-sided p < 0.001 for non-inferiority"),
    ],
)
def test_each_kind_of_primary_result(keys, quantity, times, said):
    page, results = first_page(study_of(keys))
    row = endpoint(results, quantity)
    assert said in page["Primary result"]
    assert_shows(numbers_in(page["Primary result"]), *(times * x for x in (row.estimate, row.lower, row.upper)))


@pytest.mark.slow
def test_one_arm():
    page, results = first_page(study_of({}, {"strategy": "mar"}), BDS[BDS["TRT01P"] == "Placebo"])
    row = endpoint(results[results["analysis"] == "a"], "lsmean")
    assert_shows(numbers_in(page["Primary result"]), row.estimate, row.lower, row.upper)
    assert "With one arm" in page["Sensitivity analyses"]


@pytest.mark.slow
def test_an_analysis_called_primary_leads_wherever_it_stands():
    page, results = first_page(study_of({}, {"id": "Primary", "strategy": "mar"}))
    row = endpoint(results[results["analysis"] == "Primary"])
    assert_shows(numbers_in(page["Primary result"]), row.estimate, row.lower, row.upper)


@pytest.mark.slow
def test_a_result_that_testing_did_not_reach_is_not_claimed():
    shifted = THREE_ARMS.assign(AVAL=THREE_ARMS["AVAL"] - 5 * (THREE_ARMS["TRT01P"] == "High"))
    shifted["AVAL"] += 5 * (shifted["TRT01P"] == "Low")
    hypotheses = [{"name": arm, "analysis": "a", "arm": arm} for arm in ("Low", "High")]
    keys = study_of({"better": "lower"}, testing={"procedure": "sequence", "hypotheses": hypotheses})
    page, results = first_page(keys, shifted)
    assert endpoint(results[results["arm"] == "High"]).conclusion == "superior"
    assert re.search(r"for High \([^)]*; superiority not shown, as testing had stopped\)", page["Primary result"])
    assert 'rejected 0 of 2 null hypotheses. Testing stopped at "Low".' in page["Multiplicity"]

    keys["testing"]["hypotheses"] = hypotheses[:1]
    assert "nominally superior, outside the testing procedure" in first_page(keys, shifted)[0]["Primary result"]
    keys["testing"]["hypotheses"] = hypotheses[1:]
    assert "superiority shown by the testing procedure" in first_page(keys, shifted)[0]["Primary result"]


@pytest.mark.slow
def test_sensitivity_analyses_that_agree_and_one_that_does_not():
    bds = BDS.assign(AVAL=BDS["AVAL"] - 2 * (BDS["TRT01P"] == "Active"))
    # The first has other words for the same conclusion, and the last two only repeat earlier numbers.
    agreeing = [{"strategy": "mar", "better": []}, {"strategy": "jr"}, {"subgroups": ["SITE"]}, {"strategy": "jr"}]
    page, results = first_page(study_of({"better": "lower"}, *agreeing), bds)
    estimates = [endpoint(results[results["analysis"] == name]).estimate for name in "bc"]
    assert page["Sensitivity analyses"].startswith("The 2 analyses of the same estimand agree")
    assert_shows(page["Sensitivity analyses"], *sorted(estimates))

    page, results = first_page(study_of({"better": "lower"}, *agreeing, {"title": "Strict", "alpha": 1e-12}), bds)
    assert endpoint(results[results["analysis"] == "f"]).conclusion == "not significant"
    assert page["Sensitivity analyses"].startswith("1 of the 3 analyses of the same estimand does not agree")
    assert 'in "Strict", Active is not significant (primary: superior)' in page["Sensitivity analyses"]

    harsh = {"title": "Harsh", "strategy": "worst", "worst_value": -400, "better": "higher"}
    said = first_page(study_of({"better": "lower"}, harsh), bds)[0]["Sensitivity analyses"]
    assert "The one analysis of the same outcome under another estimand" in said


@pytest.mark.slow
def test_other_questions_are_no_sensitivity_analyses():
    others = [{"visits": ["Week 1", "Week 2"]}, {"transform": "log"}, {"population": "PPROTFL"}]
    bds = BDS.assign(PPROTFL=np.where(BDS["SITE"] == "South", "Y", "N"))
    said = first_page(study_of({}, *others), bds)[0]["Sensitivity analyses"]
    assert said.startswith("There is no other estimate of the same estimand. The one analysis of the same outcome")


@pytest.mark.slow
def test_a_tipping_point():
    keys = study_of({"better": "lower"}, {"tipping": {"Active": [0, 1, 1]}})
    report, tables = built(keys, BDS.assign(AVAL=BDS["AVAL"] - 2 * (BDS["TRT01P"] == "Active")))
    (answer,) = [answer for answer in report.first_page if answer.question == "Sensitivity analyses"]
    assert 'For Active in "b", superiority is lost at δ = ' in answer.paragraphs[-1]
    assert_shows(answer.paragraphs[-1], tables["tipping-points.csv"]["delta"].item())


@pytest.mark.slow
def test_only_the_primary_analysis_has_its_warnings_quoted():
    bds = to_bds(wide_trial(n=60, dropout=0.35))
    early = {"visits": ["Week 1"]}
    assert "of its endpoints are missing" in first_page(study_of({}, early), bds)[0]["Warnings"]
    said = first_page(study_of(early, {"visits": ["Week 1", "Week 2", "Week 3"]}), bds)[0]["Warnings"]
    assert said.startswith("No warning bears on the primary analysis.")
    assert re.search(r"\d warnings? on other analyses", said)


@pytest.mark.slow
def test_a_crowded_first_page_stays_one_page_and_counts_what_it_leaves_out():
    arms = ["Placebo", *(f"Examplatide hydrochloride {dose} mg once weekly" for dose in range(1, 16))]
    title = "Change in the score at the last visit under a long title, " * 2
    harsh = [{"title": f"{title}{value}", "strategy": "worst", "worst_value": value} for value in (-400, 400)]
    keys = study_of({"better": "lower", "title": title}, *harsh, report={"paper": "A4"})
    wide = wide_trial(arms=arms, dropout=0)
    wide.loc[wide.groupby("TRT01P").cumcount() >= 12, "Week 3"] = np.nan  # a warning for each arm
    report, _ = built(keys, to_bds(wide))
    pdf = pages(render_pdf(replace(report, outputs=report.outputs[:1]), {}))
    assert_well_laid_out(pdf[:1])
    assert re.search(r"\d further warnings? on the primary", " ".join(pdf[0].extract_text().split()))
    assert "more of its 15 comparisons" in " ".join(pdf[0].extract_text().split())
    assert pdf[1].extract_text().splitlines()[1] == "Contents"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_plan_gets_an_overview_of_its_own_numbers(seed):
    wide, keys = random_plan(seed, ["rubin", "jackknife", "kenward-roger"][seed % 3])
    results = gathered(study(visits_of(wide), **keys), dated_bds(wide))
    report = make_report(results, ["estimands", "primary", "responder", *APPENDIX])
    sentence = primary_result(results, most=99)
    tables = " ".join(words(each) for each in report.outputs if each.name in ("primary", "responder"))
    found = re.findall(r"% CI (-?[\d.]+) to (-?[\d.]+);", sentence)
    assert found
    for lower, upper in found:
        assert f"({lower}, {upper})" in tables
    assert not re.search(r"\bnan\b|None[^ ]|[{}]", " ".join([sentence, *map(words, report.outputs)]))
