"""The report of a whole analysis plan prints the result tables' numbers, under words that fit each analysis."""

import re
from functools import cache
from io import BytesIO
from itertools import dropwhile

import numpy as np
import pandas as pd
import pytest

from reports import APPENDIX, appendix, assert_shows, assert_well_laid_out, built, cells, named, outputs, pages, words
from trials import DATED, EXACT, THREE, study, to_bds, wide_trial, with_events

pytestmark = pytest.mark.slow

WIDE, BDS, _ = with_events(wide_trial(arms=THREE, n=50))
CONTRASTS = {"Pooled": {"high": 0.5, "Low": 0.5, "Placebo": -1}, "Doses": {"High": 1, "Low": -1}}
SUMS = {"contrasts": CONTRASTS, "average": {"Late": ["Week 3", "Week 2"]}, "better": "lower"}
FEW = {"inference": ["rubin"], "imputations": 4}
RULES = [
    {"name": "Five", "of": "percent-change", "op": "<=", "threshold": -5, "adjusted": True},
    {"name": "Ten", "of": "percent-change", "op": "<=", "threshold": -10, "failures": ["Moved"]},
    {"name": "Unimputed", "of": "percent-change", "op": "<=", "threshold": -10, "missing": "non-responder"},
]
ANALYSES = {
    "percent": {
        **SUMS,
        **FEW,
        "response": "percent-change",
        "variance": "hc3",
        "responder": RULES,
        "events": DATED,
        "margin": 2,
        "tipping": {"Pooled": [0, 20, 10]},
    },
    "logs": {**SUMS, **FEW, "transform": "log", "interactions": True, "margin": 0.1, "tipping": {"High": [0, 1, 0.5]}},
    "brief": {**SUMS, **EXACT, "detail": "brief", "subgroups": ["SITE"]},
    "mixed": {**SUMS, "estimator": "mmrm", "inference": ["satterthwaite", "kenward-roger", "sandwich"]},
}
TESTING = {"procedure": "holm", "hypotheses": [{"name": "H1", "analysis": "logs", "arm": "High"}]}


def study_of(analyses, **top):
    settings = study()
    return {**settings, **top, "analysis": [{**settings["analysis"][0], "id": i, **k} for i, k in analyses.items()]}


@pytest.fixture(scope="module")
def plan():
    return built(study_of(ANALYSES, testing=TESTING), BDS)


def one(plan, name, analysis=None):
    (output,) = named(plan[0], name, analysis)
    return output


def result(plan, analysis, quantity, arm, visit="Week 3", rule=""):
    table = plan[1]["results.csv"].fillna({"responder": ""})
    wanted = table[["analysis", "quantity", "arm", "visit", "responder"]] == [analysis, quantity, arm, visit, rule]
    (row,) = table[wanted.all(axis=1) & table["primary"]].itertuples()
    return row


@cache
def methods(analysis):
    """The appendix of a study that has this analysis alone."""
    return appendix(built(study_of({analysis: ANALYSES[analysis]}), BDS, APPENDIX)[0])


@pytest.mark.parametrize(
    ("analysis", "inference"),
    [("percent", "Rubin's rules"), ("brief", "Jackknife"), ("mixed", "Satterthwaite (primary)")],
)
@pytest.mark.parametrize("visit", ["Week 3", "Late"])
def test_differences_contrasts_and_averages_in_the_primary_table(plan, analysis, inference, visit):
    found = cells(one(plan, "primary", analysis))[f"{visit}: {inference}"]
    for quantity, arm in (("difference", "Low"), ("contrast", "Pooled"), ("contrast", "Doses")):
        row = result(plan, analysis, quantity, arm, visit)
        assert_shows(found["Difference from Placebo, or contrast (SE)"][arm], row.estimate, row.se)
        assert_shows(found["95% CI of the difference"][arm], row.lower, row.upper)
        assert found["Conclusion"][arm].lower() == row.conclusion
    notes = words(one(plan, "primary", analysis))
    assert '"Pooled" = 0.5 × High + 0.5 × Low − 1 × Placebo; "Doses" = 1 × High − 1 × Low.' in notes
    assert '"Late" = Week 2 and Week 3' in notes


def test_ratios_lead_and_their_standard_errors_are_called_logs(plan):
    table = cells(one(plan, "primary", "logs"))
    found = table["Late: Rubin's rules"]
    for of_logs, quantity, arm in (("difference", "ratio", "High"), ("contrast", "contrast-ratio", "Doses")):
        ratio, logs = result(plan, "logs", quantity, arm, "Late"), result(plan, "logs", of_logs, arm, "Late")
        assert_shows(found["Ratio to Placebo, or of the contrast"][arm], ratio.estimate)
        assert_shows(found["95% CI of that ratio"][arm], ratio.lower, ratio.upper)
        assert_shows(found["Log scale: difference from Placebo, or contrast (SE)"][arm], logs.estimate, logs.se)
    assert all(label.startswith("Log scale") for label in found if "SE" in label)
    assert_shows(table[""]["Baseline geometric mean returned to (all arms)"]["Low"], np.exp(np.log(WIDE.BASE).mean()))
    assert "margin is 0.1 on the log scale, a ratio of 1.105" in words(one(plan, "primary", "logs"))


def test_by_visit(plan):
    for heading, visit in (("Week 1", "Week 1"), ("Average: Late", "Late")):
        found = cells(one(plan, "visits", "percent"))[heading]
        mean, contrast = (
            result(plan, "percent", "lsmean", "Low", visit),
            result(plan, "percent", "contrast", "Doses", visit),
        )
        assert_shows(found["Low"]["LS mean"], mean.estimate, mean.se)
        assert_shows(found["Contrast: Doses"]["Difference (SE)"], contrast.estimate, contrast.se)
        found = cells(one(plan, "visits", "logs"))[heading]
        assert_shows(
            found["Low"]["Geometric LS mean"], result(plan, "logs", "ratio-to-baseline", "Low", visit).estimate
        )
        assert_shows(found["Low"]["Ratio"], result(plan, "logs", "ratio", "Low", visit).estimate)


def test_observed_values_on_each_scale(plan):
    low = WIDE[WIDE["TRT01P"] == "Low"]
    ratios = low["Week 2"] / low["BASE"]
    percent = cells(one(plan, "observed", "percent"))["Low (N=50)"]["Week 2"]
    assert_shows(percent["Percent change,"], 100 * ratios.mean() - 100, 100 * ratios.std())
    logs = cells(one(plan, "observed", "logs"))["Low (N=50)"]["Week 2"]
    assert_shows(logs["Geometric"], np.exp(np.log(low["Week 2"]).mean()))
    assert_shows(logs["Ratio to baseline,"], np.exp(np.log(ratios).mean()))


def test_all_rules_are_in_one_table(plan):
    output = one(plan, "responder")
    table = cells(output)
    for rule, about, adjusted in [(r["name"], r["name"], "") for r in RULES] + [
        ("Five", "Five, adjusted", "adjusted-")
    ]:
        found = table[f"{about}: Rubin's rules"]
        for label, quantity, arm in (
            ("Responders, % (SE)", "proportion", "Placebo"),
            ("Difference from Placebo, or contrast, % (SE)", "risk-difference", "High"),
            ("Difference from Placebo, or contrast, % (SE)", "risk-contrast", "Pooled"),
        ):
            row = result(plan, "percent", adjusted + quantity, arm, rule=rule)
            assert_shows(found[label][arm], 100 * row.estimate, 100 * row.se)

    high = WIDE[WIDE["TRT01P"] == "High"]
    meets, moved = high["Week 3"] <= 0.9 * high["BASE"], high["REASON"] == "Moved"
    ten, unimputed = table["Ten (percent change ≤ -10)"], table["Unimputed (percent change ≤ -10)"]
    assert ten["Observed responders, n"]["High"] == str((meets & ~moved).sum()) != str(meets.sum())
    assert ten["Non-responders because of an event, n"]["High"] == str(moved.sum())
    assert unimputed["Non-responders for want of a value, n"]["High"] == str(high["Week 3"].isna().sum())
    assert 'For "Unimputed", a subject with no value at Week 3 counts as a non-responder' in words(output)
    assert 'For "Ten", a subject with an event for the reason "Moved"' in words(output)
    assert "Imputed at" not in words(output)


def test_non_responder_imputation_alone_names_no_strategy():
    report, _ = built(study_of({"a": {**FEW, "responder": RULES[2:], "detail": "brief"}}), BDS)
    text = words(*named(report, "responder")).lower()
    assert "non-responder imputation" in text
    assert not re.search("return to baseline|completed dataset", text)


def test_the_summary_and_forest_plot_have_means_averages_and_every_rule(plan):
    groups = {group.heading: group.rows for group in one(plan, "summary").body.groups}
    plots = " ".join(map(words, named(plan[0], "forest-figure")))
    for heading, analysis, quantity, where, times in (
        ("at Week 3: difference in percent change", "percent", "contrast", {}, 1),
        ("Late: difference in percent change", "percent", "contrast", {"visit": "Late"}, 1),
        ("(Five; adjusted)", "percent", "adjusted-risk-contrast", {"rule": "Five"}, 100),
        ('(Ten; "Moved" is no response)', "percent", "risk-contrast", {"rule": "Ten"}, 100),
        ("at Week 3: geometric mean ratio", "logs", "contrast-ratio", {}, 1),
        ("Late: difference in change", "mixed", "contrast", {"visit": "Late"}, 1),
    ):
        (rows,) = [rows for name, rows in groups.items() if heading in name]
        under_its_name = dropwhile(lambda row, name=analysis: not row[0].startswith(f"{name} ["), rows)
        printed = next(row for row in under_its_name if row[0] == "Pooled")
        row = result(plan, analysis, quantity, "Pooled", **where)
        se = [] if analysis == "logs" else [row.se]
        assert_shows(" ".join(printed[1:3]), *(times * x for x in (row.estimate, *se, row.lower, row.upper)))
        assert f"{printed[1].split()[0]} {printed[2]}" in plots
    (unimputed,) = [rows for name, rows in groups.items() if "Unimputed" in name]
    assert "[Non-responder imputation; " in unimputed[0][0]


def test_ratios_are_drawn_on_a_log_axis(plan):
    svg = one(plan, "change-figure", "logs").body.svg
    ticks = re.findall(r'<text[^>]* y="([\d.]+)"[^>]*>([\d.]+)</text>', svg)
    y, ratio = np.array(ticks, float).T
    assert 1 in ratio
    assert len(ratio) > 3
    assert np.diff(y) / np.diff(np.log(ratio)) == pytest.approx((y[1] - y[0]) / np.log(ratio[1] / ratio[0]), rel=1e-4)


def test_tipping_points_of_a_contrast_and_of_a_ratio(plan):
    grid = plan[1]["tipping.csv"].query("responder != responder").set_index(["analysis", "delta_arm"])
    output, row = named(plan[0], "tipping", "percent")[0], grid.loc["percent", 10]
    assert output.title.endswith("at Week 3: Pooled")
    assert output.body.columns[0].head == "δ in High and Low (percentage points)"
    assert_shows(cells(output)[""]["10"]["Contrast of mean"], row.estimate, row.se)
    assert "Contrast of mean percent change" in words(named(plan[0], "tipping-figure", "percent")[0])

    output, row = one(plan, "tipping", "logs"), grid.loc["logs", 0.5]
    assert output.body.columns[0].head == "δ in High (log scale)"
    assert_shows(cells(output)[""]["0.5"]["Ratio"], np.exp(row.estimate))
    assert_shows(cells(output)[""]["0.5"]["95% CI of the ratio"], np.exp(row.lower), np.exp(row.upper))


@pytest.mark.parametrize(
    ("analysis", "untrue"), [("percent", r"(?<!percent )change"), ("logs", r"change(?!s? in log)")]
)
def test_no_output_calls_another_response_a_change(plan, analysis, untrue):
    for name in ("visits", "change-figure", "monte-carlo", "tipping", "tipping-figure"):
        assert not re.search(untrue, words(one(plan, name, analysis)), re.IGNORECASE), name
    assert not re.search(untrue, re.sub(r"\(change ≤ [^)]*\)", "", methods(analysis)), re.IGNORECASE)  # but for rules


def test_each_variance_is_named_where_it_is_used(plan):
    for analysis, variances in (("percent", ["HC3"]), ("logs", ["Ye, Shao"]), ("brief", []), ("mixed", [])):
        for text in (words(one(plan, "primary", analysis)), methods(analysis)):
            assert re.findall("HC3|Ye, Shao", text) == variances


def test_subgroups_and_the_testing_procedure_are_described(plan):
    assert "Subgroups SITE" in methods("brief")
    assert "Wald χ² test" in methods("brief")
    assert "subgroup" not in methods("logs")
    assert "under Holm's step-down procedure" in words(one(plan, "methods"))
    for output in (one(plan, "summary"), one(plan, "primary", "logs"), one(plan, "visits", "logs")):
        assert "conclusions here are nominal" in words(output)


def test_the_worst_outcome_the_arm_borrowed_from_and_a_warning_about_testing_are_stated():
    events = {"reason": "REASON", "strategies": {"Moved": "worst"}}
    keys = {**FEW, "detail": "brief", "strategy": "jr", "borrow_from": "Low", "events": events, "better": "lower"}
    analyses = {"a": {**keys, "worst_value": 40, "tipping": {"High": [0, 1, 1]}}, "b": {**FEW, "detail": "brief"}}
    testing = {"procedure": "holm", "hypotheses": [{"name": "H1", "analysis": "b", "arm": "High"}]}
    plan = built(study_of(analyses, testing=testing), BDS)
    assert "borrowing from Low" in words(one(plan, "primary", "a"))
    assert "The worst outcome is a value of 40." in words(one(plan, "primary", "a"))
    assert "No δ is added to a worst outcome." in words(one(plan, "tipping"))
    assert "In b, a result in either direction could be rejected." in words(one(plan, "methods"))
    assert "significant harm would reject" in words(one(plan, "findings"))


def test_an_mmrm_imputes_nothing_and_counts_whom_it_leaves_out(plan):
    own = [output for output in plan[0].outputs if output.analyses == ("mixed",)]
    assert [output.name for output in own] == ["primary", "visits", "change-figure", "trajectory-figure"]
    for text in (*map(words, own), methods("mixed")):
        claims = re.sub("Nothing (is|was) imputed", "", text)
        assert not re.search("imput|ANCOVA|in turn|separately", claims, re.IGNORECASE)
    assert all("mixed" not in listing.analyses for listing in named(plan[0], "listing"))

    left_out = WIDE[["Week 1", "Week 2", "Week 3"]].isna().all(axis=1)
    is_low, top = WIDE["TRT01P"] == "Low", cells(own[0])[""]
    assert top["Left out, with no value after baseline, n (%)"]["Low"].startswith(f"{(left_out & is_low).sum()} (")
    analysed = WIDE["BASE"][is_low & ~left_out]
    assert_shows(top["Baseline mean (SD) of those analysed"]["Low"], analysed.mean(), analysed.std())
    assert f"left out {left_out.sum()} with no value after baseline" in methods("mixed")


def test_a_brief_mmrm_names_the_structures_that_it_left():
    wide = wide_trial(dropout=0)
    wide.loc[:39, "Week 1"] = wide.loc[40:, "Week 3"] = np.nan  # nobody has both, so their covariance is unknown
    keys = {"estimator": "mmrm", "detail": "brief", "mmrm": {"covariance": ["us", "ar1"]}}
    report, _ = built(study_of({"a": keys}), to_bds(wide))
    for name in ("primary", "methods", "diagnostics"):
        assert re.search(
            r"all arms: [^.]*autoregressive\. Tried first, and left: unstructured, as \w", words(*named(report, name))
        )


def test_long_names_and_many_contrasts_fit_the_page_in_pdf_and_rtf():
    arms = ["Placebo", *(f"Examplatide hydrochloride {dose} mg once weekly" for dose in range(1, 6))]
    contrasts = {f"Dose {i + 1} against dose {i}": {arms[i + 1]: 1, arms[i]: -1} for i in range(1, 5)}
    contrasts["Trend"] = dict(zip(arms, [-5, -3, -1, 1, 3, 5], strict=True))
    keys = {**FEW, **SUMS, "contrasts": contrasts, "detail": "brief", "average": {}, "responder": RULES[::2]}
    bds = to_bds(wide_trial(arms=arms, dropout=0.02)).assign(PARAM="Urine albumin to creatinine ratio (mg/g)")
    files = outputs(study_of({"a": keys}, output={"rtf": True}), bds)
    assert_well_laid_out(pages(files["report.pdf"]))

    in_pdf = " ".join(page.extract_text() for page in pages(files["report.pdf"]))
    (in_rtf,) = [content.decode("ascii") for name, content in files.items() if name.endswith("responder.rtf")]
    results = pd.read_csv(BytesIO(files["results.csv"]))
    for row in results[results["quantity"].str.contains("risk")].itertuples():
        assert f"{100 * row.se:.2f})" in in_pdf
        assert f"{100 * row.se:.2f})" in in_rtf


def test_a_thinned_tipping_table_keeps_the_analysis_itself():
    tipping = {"High": [-3, 40, 1], "Placebo": [-15, 0, 1]}
    table = one(built(study(**FEW, detail="brief", better="lower", tipping=tipping), BDS), "tipping").body
    assert [column.head for column in table.columns][-2:] == ["-2", "0"]
    assert [row[0] for row in table.groups[0].rows][:3] == ["-3", "0", "3"]


def test_tables_of_observed_values_say_that_discarded_ones_are_missing():
    _, _, post_event = with_events(wide_trial(arms=THREE, n=50))
    plan = built(study(**FEW, detail="brief", events={**DATED, "after": "discard"}), BDS)
    for name in ("missing", "patterns", "observed"):
        assert f"discarded after an event ({post_event.sum()}) count as missing" in words(one(plan, name))


def test_analyses_that_would_share_a_subtitle_are_named():
    keys = {**FEW, "detail": "brief"}
    report, _ = built(study_of({"a": keys, "b": {**keys, "variance": "hc3"}, "c": {**keys, "strategy": "mar"}}), BDS)
    assert [each.subtitle.partition("(")[2] for each in named(report, "primary")] == ["analysis a)", "analysis b)", ""]
