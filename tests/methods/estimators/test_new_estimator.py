"""An estimator that the source has never heard of, in tests/support/medians.py, needs only its line in the registry."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import create_model
from scipy import stats

import ars_reader
import rtbmi
from ars_runs import assert_formatted_values_are_printed, checked_run
from designs import arm, loaded
from reports import appendix, assert_shows, built, cells, named, words
from rtbmi.commands.json_schema import study_schema
from rtbmi.methods.contract import Estimator, Measure
from rtbmi.methods.simulation.nulls import under_the_null
from rtbmi.methods.simulation.operating_characteristics import design_table
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.simulation.true_values import true_values
from rtbmi.schemas import estimators
from rtbmi.schemas.fields import Settings
from rtbmi.tlf.simulation.characteristics import characteristics_tables
from shared import CHECKOUT
from trials import RUBIN, RULE, THREE, analyse, datasets, endpoint, study, to_bds, wide_trial

SOURCE = (CHECKOUT / "tests" / "support" / "medians.py").read_text(encoding="utf-8")
WIDE = wide_trial(n=60, arms=THREE)
KEYS = {"median": True, "better": "lower", "imputations": 10, "resamples": 40, "subgroups": ["SITE"]}
HYPOTHESIS = {"name": "H1", "analysis": "a", "arm": "High", "quantity": "median-difference"}
STUDY = {
    "version": 3,
    "study": {"id": "NEW"},
    "analysis": [study(**KEYS)["analysis"][0], {"id": "b", "based_on": "a", "strategy": "jr", "subgroups": []}],
    "testing": {"procedure": "sequence", "hypotheses": [HYPOTHESIS]},
    "report": {"outputs": {"a/median": {"number": "14.2.9"}}},
}


@pytest.fixture(autouse=True, scope="module")
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimators, "ESTIMATORS", (*estimators.ESTIMATORS, "medians:MEDIANS"))
        yield


@pytest.fixture(scope="module")
def results(registered):
    return rtbmi.analyze(STUDY, bds=to_bds(WIDE))


@pytest.fixture(scope="module")
def run(registered):
    return checked_run(STUDY, to_bds(WIDE))


def row_of(table, **wanted):
    chosen = table[table["primary"] & (table[list(wanted)] == pd.Series(wanted)).all(axis=1)]
    assert len(chosen) == 1
    return chosen.iloc[0]


def high(results):
    return row_of(results.table, analysis="a", quantity="median-difference", arm="High")


def changes(wide, arm):
    return (wide["Week 3"] - wide["BASE"])[wide["TRT01P"] == arm].to_numpy()


def test_it_is_short_and_is_the_manuals_example():
    assert len(SOURCE.splitlines()) < 100
    assert f"```python\n{SOURCE}```" in (CHECKOUT / "docs" / "adding-an-estimator.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_its_bootstrap_se_is_scipys():
    """Each SE has a Monte Carlo error of about 1/√(2 × 4,000) = 1.1%, so 6% is nearly four of their ratio's."""
    wide = wide_trial(n=80, dropout=0)
    active, placebo = changes(wide, "Active"), changes(wide, "Placebo")
    theirs = stats.bootstrap(
        (active, placebo),
        lambda a, b, axis: np.median(a, axis) - np.median(b, axis),
        n_resamples=4000,
        method="percentile",
        random_state=np.random.default_rng(0),
    )
    table = analyse(wide, median=True, inference=["bootstrap"], imputations=2, resamples=4000)
    ours = endpoint(table, "median-difference")
    assert ours.estimate == pytest.approx(np.median(active) - np.median(placebo))
    assert ours.se == pytest.approx(theirs.standard_error, rel=0.06)


def test_rubins_rules_pool_its_fits():
    from medians import variance_of_median

    wide = wide_trial()
    completed = datasets(wide, **RUBIN)[:, -1] - wide[["BASE"]].to_numpy()  # (subjects, imputations)
    active, placebo = (completed[wide["TRT01P"] == name].T for name in ("Active", "Placebo"))
    differences = np.median(active, axis=1) - np.median(placebo, axis=1)
    within = np.mean([variance_of_median(a) + variance_of_median(b) for a, b in zip(active, placebo, strict=True)])
    row = endpoint(analyse(wide, median=True, **RUBIN), "median-difference")
    assert row.estimate == pytest.approx(differences.mean())
    assert row.se == pytest.approx(np.sqrt(within + (1 + 1 / 20) * differences.var(ddof=1)))


def test_it_changes_no_other_estimate():
    keys = {"responder": RULE, "subgroups": ["SITE"], **RUBIN}
    without, beside = (rtbmi.analyze(study(**keys, median=asked), bds=to_bds(WIDE)) for asked in (False, True))
    for name in ("table", "subgroups"):
        table = getattr(beside, name)
        others = table[~table["quantity"].str.startswith("median")].reset_index(drop=True)
        pd.testing.assert_frame_equal(others, getattr(without, name), check_exact=True)


def test_each_level_of_a_subgroup_has_its_own_medians():
    wide = wide_trial(n=150, dropout=0)
    wide.loc[(wide["SITE"] == "West") & (wide["TRT01P"] == "Active"), "Week 3"] += 6
    keys = study(median=True, subgroups=["SITE"], inference=["rubin", "bootstrap"], imputations=2, resamples=200)
    table = rtbmi.analyze(keys, bds=to_bds(wide)).subgroups
    for site, level in wide.groupby("SITE"):
        expected = np.median(changes(level, "Active")) - np.median(changes(level, "Placebo"))
        assert row_of(table, quantity="median-difference", level=site).estimate == pytest.approx(expected)

    # With nothing missing, the test of interaction is Cochran's Q over its df, referred to F.
    levels = table[table["primary"] & (table["quantity"] == "median-difference")]
    weights = levels["se"] ** -2
    q = weights @ (levels["estimate"] - np.average(levels["estimate"], weights=weights)) ** 2
    by_rubin, by_bootstrap = table[table["quantity"] == "median-interaction"].itertuples()
    assert by_rubin.p_value == pytest.approx(stats.f.sf(q / 2, 2, by_rubin.df))
    assert by_bootstrap.p_value < 0.01


@pytest.mark.slow
def test_a_hypothesis_can_name_it(results):
    (decision,) = results.testing.itertuples()
    assert (decision.quantity, decision.p_value) == ("median-difference", high(results).p_value)
    assert decision.estimate < 0
    assert decision.rejected

    harmful = {**STUDY, "analysis": [{**STUDY["analysis"][0], "better": "higher", "subgroups": []}]}
    assert list(rtbmi.analyze(harmful, bds=to_bds(WIDE)).testing["decision"]) == ["wrong direction"]


@pytest.mark.slow
def test_it_has_a_table(results, run):
    (table,) = named(run.report, "median", "a")
    assert (table.title, table.number) == ("Median Response at Week 3", "14.2.9")
    shown, row = cells(table)["Bootstrap (primary)"], high(results)
    assert_shows(shown["Difference in medians (SE)"]["High"], row.estimate, row.se)
    assert_shows(shown["95% CI of the difference in medians"]["High"], row.lower, row.upper)
    assert "McKean and Schrader" in words(table)
    assert "ANCOVA" not in words(table)


@pytest.mark.slow
def test_it_has_a_table_and_figures_by_subgroup(results, run):
    of_means, of_medians = named(run.report, "subgroups")
    assert of_medians.title == "Median Response at Week 3, by Subgroup"
    west = row_of(results.subgroups, quantity="median-difference", arm="High", level="West")
    assert f"{west.estimate:.2f}" in words(of_medians)
    assert "median" not in words(of_means).lower()
    assert ["Difference in medians" in words(figure) for figure in named(run.report, "subgroup-figure")] == [0, 0, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["summary", "forest-figure", "testing"])
def test_the_overviews_have_it(results, run, name):
    (output,) = named(run.report, name)
    assert "median" in words(output)
    assert f"{high(results).estimate:.2f}" in words(output)


def test_the_first_page_leads_with_it(results, run):
    answers = {answer.question: answer for answer in run.report.first_page}
    (result,) = answers["Primary result"].paragraphs
    assert "the difference in medians against Placebo" in result
    assert f"{high(results).estimate:.2f} for High" in result
    assert "superiority shown by the testing procedure" in result
    assert answers["Primary result"].see == ["Table 14.2.9"]
    assert "The one analysis of the same estimand" in answers["Sensitivity analyses"].paragraphs[0]


def test_the_estimands_and_the_appendix_describe_it(run):
    assert "Difference in medians." in words(*named(run.report, "estimands"))
    assert "from the order statistics around it (McKean and Schrader, 1984)" in appendix(run.report)


def test_the_notebook_shows_it(results):
    assert "Difference in medians at Week 3" in repr(results)
    assert f"{high(results).estimate:.2f}" in results._repr_html_()


def test_ars_json_has_it_under_its_own_name(run):
    """`checked_run` has matched every cell of the CSV files with a result."""
    analyses = run.analyses(quantity="median-difference")
    assert {ars_reader.categories(run.event, each)["analysis"] for each in analyses} == {"a", "b"}
    for analysis in analyses:
        method = run.entry(analysis["methodId"])
        assert "Difference in medians" in method["name"]
        assert "McKean and Schrader" in method["description"]
        assert "ANCOVA" not in method["description"]
    primary = [each for each in run.event["analyses"] if "controlledTerm" in each["purpose"]]
    assert {ars_reader.categories(run.event, each)["quantity"] for each in primary} == {"median", "median-difference"}
    assert_formatted_values_are_printed(run)


@pytest.mark.slow
def test_it_is_simulated(tmp_path):
    """The changes are normal with an SD of 1, so the median of 60 has their mean and an SD near √(π/120)."""
    analysis = {"id": "m", "median": True, "strategy": "mar", "inference": ["rubin"], "imputations": 2}
    design, scenario = loaded(tmp_path, [arm("Placebo", [0, 0]), arm("Active", [0, -0.6])], [analysis])
    outcomes = simulate_trials(scenario, range(300))
    no_effect = simulate_trials(under_the_null(scenario, scenario.analyses[0]), range(300))
    table = design_table(scenario, true_values(scenario), outcomes, no_effect)
    row = row_of(table, quantity="median-difference")
    assert row.true == pytest.approx(-0.6, abs=0.01)
    assert abs(row.bias) < 4 * row.bias_mc_error
    assert abs(row.sd - np.sqrt(2 * np.pi / 120)) < 4 * row.sd_mc_error
    assert abs(row.type_1_error - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 300)
    assert "Active: median difference" in words(*characteristics_tables(design, table))


def test_a_simulation_claims_only_what_it_knows(tmp_path):
    """Arms with the same mean and different SDs need not be alike in anything else. Each interaction has its row."""
    analysis = {"id": "m", "median": True, "strategy": "mar", "inference": ["rubin"], "imputations": 2}
    arms, sex = [arm("Placebo", [0, 0]), arm("Active", [0, 0], sd=2.0)], {"name": "SEX", "shares": {"F": 1, "M": 1}}
    _, scenario = loaded(tmp_path, arms, [{**analysis, "subgroups": ["SEX"]}], subgroup=[sex])
    outcomes = simulate_trials(scenario, range(10))
    table = design_table(scenario, [np.zeros(18)], outcomes, outcomes).set_index("quantity")
    assert table.loc["difference", "type_1_error"].notna().all()
    assert table.loc["median-difference", "type_1_error"].isna().all()
    assert list(table.loc[["interaction", "median-interaction"], "trials"]) == [10, 10]


def test_editors_know_its_key():
    keys = study_schema()["properties"]["analysis"]["items"]["properties"]
    assert "median responses" in keys["median"]["description"]
    assert "medians" in keys["lead"]["enum"]


@pytest.mark.parametrize(
    ("keys", "place", "clue"),
    [
        ({"median": "yes"}, "key median", "valid boolean"),
        ({"medians": True}, "key medians", 'Did you mean "median"?'),
        ({"lead": "medians"}, "key lead", "no key median"),
        ({"median": True, "estimator": "conditional-mean"}, "key estimator", "not linear"),
        ({"median": True, "inference": ["jackknife"]}, "key inference", "must be drawn"),
        ({"median": True, "estimator": "mmrm"}, "key median", "An MMRM is of the mean response"),
        ({"median": True, "strata": ["SITE"]}, "key strata", "fractional weights"),
    ],
)
def test_what_cannot_go_with_it_is_refused(keys, place, clue):
    with pytest.raises(rtbmi.InputError) as refused:
        analyse(WIDE, **keys)
    (finding,) = refused.value.findings
    assert finding.place.endswith(place)
    assert clue in f"{finding.problem} {finding.remedy}"


# Other estimators, for the parts of the contract that the medians do not use.


@pytest.fixture
def register(monkeypatch, request):
    def add(name, keys, measure, fit):
        attribute = f"{request.node.originalname}_{name}_{measure.name}".replace(
            "-", "_"
        )  # the registry caches by name
        monkeypatch.setattr(
            f"medians.{attribute}", Estimator(name, keys, (measure,), fit, "T", "M.", ""), raising=False
        )
        monkeypatch.setattr(estimators, "ESTIMATORS", (*estimators.ESTIMATORS, f"medians:{attribute}"))

    return add


def with_hypothesis(quantity, **keys):
    hypothesis = {"name": "H", "analysis": "a", "quantity": quantity}
    return {**study(**RUBIN, **keys), "testing": {"procedure": "holm", "hypotheses": [hypothesis]}}


WINS = Measure("wins", "share of pairs won", "comparison", null=0.5, better="higher", percent=True, limits=(0, 1))
TRIMMED = Measure("trimmed-difference", "difference in trimmed means", "comparison", in_response_units=True)


class WinKeys(Settings):
    wins: bool = False


class TrimKeys(Settings):
    trim: float | None = None
    winsorise: bool = True


def fit_wins(data):
    """The lower response wins. The variance is that under the null hypothesis, and the test is normal."""
    active, reference = (data.responses[data.trial.arm == each] for each in (1, 0))
    variance = (len(active) + len(reference) + 1) / (12 * len(active) * len(reference))
    yield data.at_endpoint(WINS, 1, (active[:, None] < reference).mean(), variance, df=np.inf)


def fit_trimmed(data):
    trim, by_arm = data.method.own_key("trim"), [data.responses[data.trial.arm == each] for each in (1, 0)]
    difference, test = np.subtract(*(stats.trim_mean(y, trim) for y in by_arm)), yuen(*by_arm, trim)
    yield data.at_endpoint(TRIMMED, 1, difference, (difference / test.statistic) ** 2, test.df)


def yuen(active, reference, trim):
    return stats.ttest_ind(active, reference, equal_var=False, trim=trim)


def test_a_measure_is_tested_against_its_own_null(register):
    register("wins", WinKeys, WINS, fit_wins)
    wide = wide_trial(dropout=0)
    wide["Week 3"] += np.linspace(0, 1e-3, len(wide))  # so that there are no ties
    results = rtbmi.analyze(with_hypothesis("wins", wins=True), bds=to_bds(wide))

    theirs = stats.mannwhitneyu(changes(wide, "Placebo"), changes(wide, "Active"), use_continuity=False)
    row = endpoint(results.table, "wins")
    assert (row.estimate, row.p_value) == pytest.approx((theirs.statistic / 40**2, theirs.pvalue), rel=1e-6)
    assert row.conclusion == "superior"
    assert list(results.testing["decision"]) == ["rejected"]
    assert not [finding for finding in results.findings if finding.caution]
    assert f"{100 * row.estimate:.1f} (" in repr(results)


def test_a_measure_with_no_direction_gets_a_caution_and_no_claim_of_benefit(register):
    undirected = replace(WINS, name="spread", better=None)
    register("spreads", WinKeys, undirected, lambda data: [data.at_endpoint(undirected, 1, 0.9, 0.001)])
    keys, bds = with_hypothesis("spread", wins=True, better="lower", detail="brief"), to_bds(wide_trial())
    assert "harm would count as benefit" in [finding.caution for finding in rtbmi.analyze(keys, bds=bds).findings]
    report, _ = built(keys, bds)
    assert "wrong direction was never rejected" not in appendix(report)
    assert "a difference shown by the testing procedure" in str(report.first_page)


def test_a_fit_gives_its_own_degrees_of_freedom(register):
    register("trimmed", TrimKeys, TRIMMED, fit_trimmed)
    wide = wide_trial(n=12, dropout=0)
    theirs = yuen(changes(wide, "Active"), changes(wide, "Placebo"), 0.2)
    row = endpoint(analyse(wide, trim=0.2, **RUBIN), "trimmed-difference")
    assert (row.df, row.p_value) == pytest.approx((theirs.df, theirs.pvalue))


@pytest.mark.slow
def test_settings_tell_its_analyses_apart(register):
    register("trimmed", TrimKeys, TRIMMED, fit_trimmed)
    keys = study(trim=0.2, detail="brief", **RUBIN)
    keys["analysis"].append({"id": "b", "based_on": "a", "trim": 0.1})
    report, _ = built(keys, to_bds(wide_trial()))
    assert [group.heading for group in named(report, "estimands")[0].body.groups] == [
        "Estimand 1 (primary)",
        "Estimand 2",
    ]
    assert "trim = 0.1" in words(*named(report, "settings"))
    assert "trim = 0.1" in named(report, "trim", "b")[0].title
    with pytest.raises(rtbmi.InputError, match="key winsorise"):
        analyse(WIDE, winsorise=False)


def test_a_row_that_is_never_estimated_costs_the_means_nothing(register):
    register("wins", WinKeys, WINS, lambda data: [])
    results = rtbmi.analyze(study(wins=True, imputations=2, resamples=20), bds=to_bds(wide_trial()))
    assert results.diagnostics["a"].primary == "bootstrap"
    assert np.isfinite(endpoint(results.table, "difference", "bootstrap").se)
    assert any('no interval for "wins"' in finding.problem for finding in results.findings)


def test_a_fit_that_fails_is_named(register):
    register("wins", WinKeys, WINS, lambda data: 1 / 0)
    with pytest.raises(RuntimeError, match="The fit of wins failed on 180 subjects: ZeroDivisionError"):
        analyse(WIDE, wins=True, **RUBIN)


@pytest.mark.parametrize(
    ("name", "fields", "measure", "message"),
    [
        ("a", {"wins": False}, "difference", 'The measure "difference" of a is also that of means'),
        ("b", {"median": False}, "wins", 'The key "median" of b is also that of medians'),
        ("c", {"alpha": False}, "wins", 'The key "alpha" of an estimator is already a key of an analysis'),
        ("d", {"trim": 0.2}, "wins", "its default must be None or False"),
    ],
)
def test_declarations_that_clash_are_named(register, name, fields, measure, message):
    keys = create_model("Keys", __base__=Settings, **{key: (type(value), value) for key, value in fields.items()})
    register(name, keys, replace(WINS, name=measure), fit_wins)
    with pytest.raises(TypeError, match=message):
        analyse(WIDE)
