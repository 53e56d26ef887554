"""Every output is true of values carried forward, observed cases, values, absent baselines and filled-in terms.

Descriptive statistics are compared with pandas on the source data, and the exported data are analysed by statsmodels.
"""

import csv
import json
import re
from dataclasses import replace
from functools import cache
from io import BytesIO, StringIO

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from ars_runs import assert_formatted_values_are_printed, checked_run, schema_errors
from exports import export_arguments, imputed_bds, validated
from reports import assert_shows, assert_well_laid_out, built, cells, gathered, named, pages, words
from rtbmi.audit.manifest import FORMAT, MANIFEST
from rtbmi.commands.summaries import show_results
from rtbmi.notebook import summary_of_study
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.datasets import formats
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.datasets.derivations import derivations_csv
from rtbmi.tlf.datasets.imputed import adam_bds, export_adam
from rtbmi.tlf.figures.trajectories import _curves_by_arm
from rtbmi.tlf.overview.conclusions import primary_result
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.report import make_report
from shared import SHARED, needs_shared, read_dsjc
from trials import DATED, RUBIN, THREE, study, to_bds, wide_trial, with_events

WIDE = wide_trial(arms=THREE, n=30, gaps=0.12)
WEEKS = ["Week 1", "Week 2", "Week 3"]
BDS, RATING = to_bds(WIDE), to_bds(WIDE.drop(columns="BASE"))
NO_BASELINE = {"has_baseline": False, "response": "value"}
DOSES = {"Placebo": 0, "Low": 10, "High": 20}
AVERAGE = {"AUC": {"Week 1": 1, "Week 2": 2, "Week 3": 1}}
CASES = {
    "locf": (BDS, {"strategy": "locf", "doses": DOSES, "average": AVERAGE}),
    "observed": (BDS, {"strategy": "observed", "doses": DOSES, "average": AVERAGE, "ranks": True}),
    "rating": (RATING, {"strategy": "locf", **NO_BASELINE}),
    "imputed rating": (RATING, {"strategy": "washout", "transform": "log", **NO_BASELINE, **RUBIN}),
}


@cache
def run_of(case):
    bds, keys = CASES[case]
    return checked_run(study(**keys), bds)


def everything_said(run):
    """The report and ars.json, less the ids in which an output's name appears."""
    first_page = [paragraph for answer in run.report.first_page for paragraph in answer.paragraphs]
    ars = re.sub(r'"Out_[^"]*"', "", run.files["ars.json"].decode())
    return " ".join([*first_page, *map(words, run.report.outputs), ars])


def table_at(report, visit):
    tables = [*named(report, "primary"), *named(report, "earlier-visits")]
    (table,) = [each for each in tables if f"at {visit}" in each.title]
    return table


def row_of(table, label):
    """The cells by arm of the first row with this label, in whichever group."""
    row = next(row for group in table.body.groups for row in group.rows if row[0] == label)
    return dict(zip((column.head.split("\n")[0] for column in table.body.columns), row, strict=True))


def analysed_values(case):
    """Each subject's value at each visit, and NaN where the subject is left out."""
    if case == "observed":
        return WIDE[WEEKS]
    return WIDE[["BASE", *WEEKS] if case == "locf" else WEEKS].ffill(axis=1)[WEEKS]


def assert_describes(group, arm, values):
    assert int(group["n"][arm]) == values.count()
    assert_shows(group["Mean (SD)"][arm], values.mean(), values.std())
    assert_shows(group["Median (range)"][arm], values.median(), values.min(), values.max())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["locf", "observed", "rating"])
def test_each_visit_describes_and_counts_those_who_are_analysed(case):
    report, completed = run_of(case).report, analysed_values(case)
    assert completed.isna().any(axis=None) == (case != "locf")
    (by_visit,) = map(cells, named(report, "visits"))
    for visit in WEEKS:
        table = cells(table_at(report, visit))
        for arm, wide in WIDE.groupby("TRT01P"):
            values, counts = completed.loc[wide.index, visit], by_visit[visit][arm]
            assert_describes(table[f"Value at {visit}"], arm, values)
            if case != "rating":
                assert_describes(table["Baseline"], arm, wide["BASE"][values.notna()])
                assert_describes(table["Change from baseline"], arm, values - wide["BASE"])
            assert int(counts["Analysed"]) == values.count()
            assert int(counts.get("Left out", 0)) == values.isna().sum()
            assert int(counts.get("Carried", 0)) == values.count() - wide[visit].count()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["locf", "observed"])
def test_each_visit_has_its_own_estimates_and_test_of_dose_response(case):
    report = run_of(case).report
    (slopes,) = map(cells, named(report, "doses"))
    for visit in WEEKS:
        data = WIDE.assign(CHG=analysed_values(case)[visit] - WIDE["BASE"], DOSE=WIDE["TRT01P"].map(DOSES))
        by_arm = smf.ols("CHG ~ C(TRT01P, Treatment('Placebo')) + BASE", data).fit()
        by_dose, low = smf.ols("CHG ~ DOSE + BASE", data).fit(), "C(TRT01P, Treatment('Placebo'))[T.Low]"
        table, slope = table_at(report, visit), slopes[""][visit]
        assert_shows(row_of(table, "Difference from Placebo (SE)")["Low"], by_arm.params[low], by_arm.bse[low])
        assert_shows(slope["Slope per unit of dose (SE)"], by_dose.params["DOSE"], by_dose.bse["DOSE"])
        assert int(slope["Subjects"]) == by_dose.nobs
        *others, last = list(row_of(table, "P-value (dose response)").values())[1:]
        assert (others, last) == (["", ""], slope["P-value (dose response)"])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["locf", "observed", "rating"])
def test_nothing_is_said_of_draws_and_the_assumption_is_stated(case):
    run = run_of(case)
    assert not re.findall(r"(?i)imputation|Rubin|seed|Monte Carlo|completed dataset|\bnan\b", everything_said(run))
    assumed = "are like those with one" if case == "observed" else "would not have changed since it was last observed"
    for name in ("primary", "earlier-visits", "visits", "change-figure", "methods"):
        assert all(assumed in words(output) for output in named(run.report, name)) and named(run.report, name)
    assert assumed in next(each for each in run.report.first_page if each.question == "Primary analysis").paragraphs[0]
    assert_formatted_values_are_printed(run)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["rating", "imputed rating"])
def test_an_outcome_with_no_baseline_is_given_none(case):
    said = everything_said(run_of(case)).replace("Baseline The outcome has none", "")
    assert not re.findall(r"(?i).{0,40}(?:baseline|\bnan\b|\bNE\b(?! =|\")|(?:mean|in|of the) change).{0,40}", said)
    assert "mean value of SCORE" in said or "geometric mean ratio to Placebo in SCORE" in said


@pytest.mark.slow
def test_a_value_is_not_called_a_change_though_it_has_a_baseline():
    results = gathered(study(response="value", **RUBIN), BDS)
    outputs = [each for each in make_report(results).outputs if each.name != "observed"]  # which describes both
    assert not re.findall(r"(?i)change|from baseline", " ".join(map(words, outputs)))
    completers = _curves_by_arm(results.sections[0])["Low"][-1]
    wide = WIDE[(WIDE["TRT01P"] == "Low") & WIDE["Week 3"].notna()]
    assert completers.mean[[0, -1]] == pytest.approx(wide[["BASE", "Week 3"]].mean().to_numpy())


def test_a_trajectory_averages_only_those_who_have_a_value_to_carry():
    bds, keys = CASES["rating"]
    completers = _curves_by_arm(gathered(study(**keys), bds).sections[0])["High"][-1]
    values = analysed_values("rating")[(WIDE["TRT01P"] == "High") & WIDE["Week 3"].notna()]
    assert values.isna().any(axis=None)
    assert np.isnan(completers.mean[0])
    assert completers.mean[1:] == pytest.approx(values.mean().to_numpy())


def test_an_average_shows_its_weights_and_counts_its_subjects():
    run = run_of("observed")
    weights = "0.25 × Week 1 + 0.5 × Week 2 + 0.25 × Week 3"
    for name in ("primary", "visits", "doses", "settings"):
        assert f'"AUC" = {weights}' in words(*named(run.report, name))
    assert weights in json.dumps(run.event["analysisGroupings"], ensure_ascii=False)
    assert "equal weights" not in everything_said(run)
    counts = cells(*named(run.report, "primary"))["AUC"]["Subjects analysed, n (%)"]
    assert {arm: int(counts[arm].split()[0]) for arm in THREE} == WIDE.dropna()["TRT01P"].value_counts().to_dict()


def test_a_trend_has_one_row_in_each_level_of_a_subgroup():
    report, tables = built(study(strategy="locf", doses=DOSES, subgroups=["SITE"]), BDS, ["subgroups"])
    (table,) = [each for each in report.outputs if "Dose" in each.title]
    rows = tables["subgroups.csv"].query("quantity == 'dose-slope'")
    (group,) = table.body.groups
    assert all(column.head for column in table.body.columns)
    for shown, row in zip(group.rows, rows.itertuples(), strict=True):
        assert (shown[0], int(shown[2])) == (row.level, (WIDE["SITE"] == row.level).sum())
        assert_shows(" ".join(shown[-3:-1]), row.estimate, row.se, row.lower, row.upper)


def test_the_notebook_and_the_terminal_show_trends_and_statistics(tmp_path, capsys):
    bds, keys = CASES["observed"]
    results = gathered(study(**keys), bds)
    assert re.search(r"Trend over the arms +-0\.\d{4} \(", summary_of_study(results, []).as_text())
    (tmp_path / "results.csv").write_bytes(csv_bytes(results.tables["results.csv"]))
    manifest = {"format": FORMAT, "settings": load_study(study(**keys)).study.model_dump(mode="json")}
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    show_results(tmp_path)
    text = capsys.readouterr().err
    assert re.search(r"All arms +dose-slope +model", text)
    assert "wilcoxon" in text
    assert not re.findall(r"\bNE\b|nan", text)


# --- Terms that were filled in, and populations

LACKS_BASELINE = WIDE.index % 11 == 0
LACKING = WIDE.assign(BASE=WIDE["BASE"].mask(LACKS_BASELINE), AGE=WIDE["AGE"].mask(WIDE.index < 2))
FILLING = {"missing_baseline": "mean", "missing_covariates": "mean", "covariates": ["AGE"]}


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"strategy": "locf"}, {"strategy": "mar", **RUBIN}])
def test_a_baseline_that_was_filled_in_is_counted_and_never_described(keys):
    names = ("observed", "primary", "distributions", "listing", "accounting", "methods")
    report, _ = built(study(**FILLING, **keys), to_bds(LACKING), names)
    (observed,), (primary,) = named(report, "observed"), named(report, "primary")
    low = LACKING[LACKING["TRT01P"] == "Low"]
    measured, change = low["BASE"], low["Week 3"] - low["BASE"]
    rows = cells(observed)["Low (N=30)"]
    assert int(rows["Baseline"]["n"]) == measured.count() < 30
    assert_shows(rows["Week 3"]["Change from baseline,"], change.mean(), change.std())
    if keys["strategy"] == "locf":
        assert_describes(cells(primary)["Baseline"], "Low", measured)
    else:
        assert_shows(row_of(primary, "Baseline mean (SD), where measured")["Low"], measured.mean(), measured.std())
        assert int(cells(*named(report, "distributions"))["Low"]["Baseline"]["n"]) == measured.count()

    for output in (primary, *named(report, "methods")):
        baseline, age = re.search(
            r"baseline for 9 subjects (.*?) and AGE for 2 subjects (.*?\))", words(output)
        ).groups()
        assert_shows(baseline + age, LACKING["BASE"].mean(), LACKING["AGE"].mean())
    assert row_of(*named(report, "accounting"), "Of those, with BASE filled in")["Subjects"] == "9"
    listed = {row[0]: row[2] for group in named(report, "listing")[0].body.groups for row in group.rows}
    unmeasured = listed.keys() & set(WIDE["USUBJID"][LACKS_BASELINE])
    assert {subject for subject, baseline in listed.items() if not baseline} == unmeasured != set()


@pytest.mark.slow
def test_a_population_is_named_by_its_conditions():
    settings = study(strategy="observed", population="ITTFL", detail="brief")
    part = {"ITTFL": "Y", "SITE": ["North", "West"]}
    settings["analysis"].append({"id": "b", "based_on": "a", "population": part, "missing_covariates": "exclude"})
    settings["analysis"][1] |= {"covariates": ["AGE"]}
    bds = to_bds(LACKING.assign(BASE=WIDE["BASE"], ITTFL="Y"))
    report, _ = built(settings, bds, ("estimands", "summary", "primary", "settings"))
    subjects = (LACKING["SITE"].ne("South") & LACKING["AGE"].notna()).sum()
    name = "Intent-To-Treat (ITTFL), with SITE = North or West"
    assert named(report, "primary", "b")[0].population == name
    assert named(report, "summary")[0].population == "Intent-To-Treat (ITTFL), or a subset in some analyses"
    assert "b [Observed cases; Model-based; SITE = North or West]" in words(*named(report, "summary"))
    assert f"{name}, with a value of AGE: {subjects} subjects." in words(*named(report, "estimands"))
    assert f"The {subjects} with ITTFL = Y and SITE = North or West who had" in words(*named(report, "settings"))


@pytest.mark.slow
def test_strata_and_several_rules_repeat_no_table_and_no_heading():
    rules = [
        {"name": name, "of": "change", "op": "<=", "threshold": fall} for name, fall in (("Some", -1), ("Much", -3))
    ]
    settings = study(strategy="locf", responder=rules)
    settings["analysis"].append({"id": "b", "based_on": "a", "strata": ["SITE"], "ranks": True})
    report, _ = built(settings, BDS, ("observed", "responder"))
    assert [each.analyses for each in named(report, "observed")] == [("a", "b")]
    groups = cells(*named(report, "responder", "a"))
    assert list(groups) == ["", "Some (change ≤ -1)", "Much (change ≤ -3)"]
    assert "Odds ratio" in groups["Much (change ≤ -3)"]


def test_a_mixture_says_what_each_strategy_assumes_and_who_follows_it():
    events = {**DATED, "after": "discard", "strategies": {"Adverse Event": "bocf"}}
    report, _ = built(study(strategy="locf", events=events), with_events(WIDE)[1], ("events", "primary", "settings"))
    assert "Carrying the last value forward assumes" in words(*named(report, "primary"))
    assert "Carrying the baseline forward assumes" in words(*named(report, "primary"))
    assert 'For the reason "Adverse Event": baseline carried forward' in words(*named(report, "settings"))
    assert "imputed" not in " ".join(map(words, report.outputs))


# --- The exported data


def derivations(bds, **keys):
    settings, checked = validated(bds, **keys)
    content = derivations_csv({"ADMI1": (settings.analysis[0], checked.prepared["a"])})
    return {row["variable"]: row["derivation"] for row in csv.DictReader(StringIO(content.decode()))}


@pytest.mark.slow
@pytest.mark.parametrize("case", ["locf", "observed", "rating"])
def test_one_dataset_is_exported_with_the_rows_that_were_analysed(case):
    bds, keys = CASES[case]
    arguments, wanted = export_arguments(bds, **keys), analysed_values(case).set_index(WIDE["USUBJID"])
    adam = adam_bds(*arguments)
    for data in (adam[adam["AVISIT"] != "Baseline"], imputed_bds(*arguments)):
        assert set(data["IMPNUM"]) == {1}
        assert data["AVAL"].notna().all()
        values = data.pivot(index="USUBJID", columns="AVISIT", values="AVAL").reindex(wanted.index)
        np.testing.assert_array_equal(values, wanted)
        was_missing = data.merge(bds, "left", ["USUBJID", "AVISIT"], suffixes=("", "_SOURCE"))["AVAL_SOURCE"].isna()
        assert data["DTYPE"].tolist() == np.where(was_missing, "LOCF", "").tolist()
        assert {"BASE", "CHG"}.isdisjoint(data) == (case == "rating")
    assert (adam["AVISIT"] == "Baseline").sum() == (0 if case == "rating" else len(WIDE))

    derived = derivations(bds, **keys)
    assert list(derived) == list(adam)
    assert not re.findall(r"(?i)imput|seed|pool" + "|base" * (case == "rating"), " ".join(derived.values()))


@pytest.mark.slow
@pytest.mark.parametrize("keys", [CASES["rating"][1], {**NO_BASELINE, "strategy": "mar", "imputations": 3}])
def test_the_files_of_an_outcome_with_no_baseline_hold_the_same_rows(keys, monkeypatch):
    monkeypatch.setattr(formats, "PIECE_ROWS", 300)
    arguments = export_arguments(RATING, **keys)
    from_parquet = pd.read_parquet(BytesIO(export_adam(*arguments, "parquet", "ADMI1")))
    from_xpt, _ = pyreadstat.read_xport(BytesIO(export_adam(*arguments, "xpt", "ADMI1")))
    for data in (from_parquet, from_xpt):
        pd.testing.assert_frame_equal(data, adam_bds(*arguments), check_dtype=False, check_exact=True)


@pytest.mark.slow
def test_a_baseline_that_was_filled_in_is_marked_in_the_export():
    adam = adam_bds(*export_arguments(to_bds(LACKING), **FILLING))
    marked = adam[adam["DTYPE"] == "MOV"]
    assert (set(marked["USUBJID"]), set(marked["ABLFL"])) == (set(WIDE["USUBJID"][LACKS_BASELINE]), {"Y"})
    assert "Subjects with none (9) are given the mean" in derivations(to_bds(LACKING), **FILLING)["BASE"]


# --- The pilot study


@pytest.mark.slow
@needs_shared
def test_ars_json_meets_the_schema():
    assert [schema_errors(run_of(case).event) for case in ("observed", "rating")] == [[], []]


@pytest.mark.slow
@needs_shared
def test_the_pilots_tables_describe_its_own_locf_rows_and_each_fits_on_a_page():
    """rtbmi sets those rows aside, and carries the values forward itself."""
    results = gathered(SHARED / "section" / "pilot.toml", None)
    report = make_report(results, ("primary", "earlier-visits"))
    for analysis, file, parameter in (("adas", "adadas", "ACTOT"), ("cibic", "adcibc", "CIBICVAL")):
        rows = read_dsjc(SHARED / "data" / f"{file}.dsjc").query("EFFFL == 'Y' and ANL01FL == 'Y'")
        own = replace(report, outputs=[each for each in report.outputs if analysis in each.analyses])
        for visit in ("Week 8", "Week 16", "Week 24"):
            table = cells(table_at(own, visit))
            for arm, of_arm in rows[(rows["PARAMCD"] == parameter) & (rows["AVISIT"] == visit)].groupby("TRTP"):
                assert_describes(table[f"Value at {visit}"], arm, of_arm["AVAL"].astype(float))
                if analysis == "adas":
                    assert_describes(table["Change from baseline"], arm, of_arm["CHG"].astype(float))
            assert len(of_arm) > 70
    assert "The dose slope was -0.0118 (95% CI" in primary_result(results, most=6)

    tables = [*named(report, "primary", "adas"), *named(report, "primary", "completers")]
    pdf_pages = pages(render_pdf(replace(report, outputs=tables), {}))
    assert len(pdf_pages) == 1 + len(tables)  # with the contents
    assert_well_laid_out(pdf_pages)
