"""Stratified responders and Firth's model under imputation, in odd data, and in the rest of a study."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.stats.contingency_tables import StratifiedTable

import rtbmi
from ars_reader import shown_by
from ars_runs import checked_run
from designs import arm as designed_arm
from designs import loaded
from findings import refusal, said
from reports import appendix, assert_shows, built, cells, named, words
from rtbmi.methods.estimators.responder.firth import Profile, penalised_contrasts
from rtbmi.methods.estimators.responder.stratified import mantel_haenszel
from rtbmi.methods.numerics.design_matrix import make_design
from rtbmi.methods.simulation.operating_characteristics import design_table
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.trial import Term
from trials import DATED, RULE, datasets, endpoint, run, study, to_bds, wide_trial, with_events

BOTH = {**RULE, "stratified": True, "firth": True}
FEW = {"imputations": 4, "resamples": 40, "bootstrap_imputations": 2, "strata": ["SITE"]}
RUBIN = {"imputations": 4, "inference": ["rubin"], "strata": ["SITE"]}
WIDE = wide_trial(n=60)
BDS = to_bds(WIDE)


def slow_firth(x, y, held=None):
    """The highest penalised log likelihood and its β, by a general optimiser. `held` fixes the arm's coefficient."""

    def loss(free):
        beta = free if held is None else np.append(held, free)
        log_f, log_rest = -np.logaddexp(0, -x @ beta), -np.logaddexp(0, x @ beta)  # of f and of 1 − f
        return -(y @ log_f + (1 - y) @ log_rest + np.linalg.slogdet(x.T * np.exp(log_f + log_rest) @ x)[1] / 2)

    start = np.zeros(x.shape[1]) if held is None else np.append(-held / 2, np.zeros(x.shape[1] - 2))
    found = optimize.minimize(loss, start, method="BFGS", jac="3-point")
    return -found.fun, found.x


def slow_root(x, y, theta):
    highest, beta = slow_firth(x, y)
    return np.sign(beta[0] - theta) * np.sqrt(2 * (highest - slow_firth(x, y, theta)[0]))


@pytest.mark.slow
@pytest.mark.parametrize("shares", [(0, 0.3), (0, 0), (1, 0.5), (0, 1), (0.4, 0.6)])
def test_firths_fit_is_the_maximum_whatever_is_separated(shares):
    """The design has a level for which nobody is present, and an indicator too many."""
    rng, arm = np.random.default_rng(3), np.arange(40) % 2
    baseline, site = rng.standard_normal(40), rng.integers(2, size=40)
    y = 1.0 * (rng.random(40) < np.array(shares)[arm])
    design = make_design(np.eye(2)[arm], baseline, [Term("SITE", 1.0 * site, ("a", "b", "c"))])
    contrast, xy = np.eye(6)[1] - np.eye(6)[0], design.matrix.T @ y[:, None]
    x = np.column_stack([arm, np.ones(40), baseline, site])

    estimate, _ = penalised_contrasts(design, xy[:, None], np.ones((40, 1)), contrast[None], True)
    assert estimate.item() == pytest.approx(slow_firth(x, y)[1][0], abs=1e-4)
    for target in (1.96, -1.96):
        assert slow_root(x, y, Profile(design, xy).where_root_is(contrast, target)) == pytest.approx(target, abs=1e-5)


def test_a_factor_that_tells_the_arms_leaves_no_odds_ratio():
    arm = np.arange(20) % 2
    design = make_design(np.eye(2)[arm], np.linspace(-1, 1, 20), [Term("SITE", 1.0 * arm, ("a", "b"))])
    xy = design.matrix.T @ (np.arange(20) % 3 == 0)
    assert np.isnan(
        penalised_contrasts(design, xy[:, None, None], np.ones((20, 1)), np.array([[-1, 1, 0, 0, 0]]), True)
    ).all()


def test_a_stratum_that_lacks_an_arm_adds_nothing():
    counts = np.array([[3, 9, 1, 7], [5, 6, 4, 8]], float)  # x, n, y and m of each stratum
    with_others = np.vstack([counts, [2, 4, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0]])
    np.testing.assert_allclose(mantel_haenszel(*with_others.T), mantel_haenszel(*counts.T))
    assert mantel_haenszel(*np.array([[0.0, 9, 0, 7]]).T) == (0, 0, 0)


def test_rubins_rules_pool_the_signed_roots():
    table = run(BDS, responder=BOTH, **RUBIN).table
    responds = datasets(WIDE, imputations=4)[:, -1] - WIDE[["BASE"]].to_numpy() <= -2
    is_active = (WIDE["TRT01P"] == "Active").to_numpy()

    def signed_root(y):
        by_site = [pd.crosstab(is_active[rows], y[rows]).to_numpy() for rows in WIDE.groupby("SITE").indices.values()]
        strata = StratifiedTable(by_site)
        return np.sign(strata.logodds_pooled) * np.sqrt(strata.test_null_odds(correction=False).statistic)

    z = np.array([signed_root(y) for y in responds.T])
    added = (1 + 1 / 4) * z.var(ddof=1)
    expected = 2 * stats.t.sf(z.mean() / np.sqrt(1 + added), 3 * (1 + 1 / added) ** 2)
    assert endpoint(table, "stratified-risk-difference")["p_value"] == pytest.approx(expected)

    row, x = endpoint(table, "odds-ratio"), np.column_stack([is_active, np.ones(120), WIDE["BASE"] - 20])
    logs = np.array([slow_firth(x, y)[1][0] for y in responds.T])
    stretch = row["se"] / np.sqrt(row["se"] ** 2 - (1 + 1 / 4) * logs.var(ddof=1))
    roots = [np.mean([slow_root(x, y, theta) for y in responds.T]) / stretch for theta in (0, np.log(row["lower"]))]
    assert np.log(row["estimate"]) == pytest.approx(logs.mean(), abs=1e-4)
    np.testing.assert_allclose(2 * stats.t.sf(roots, row["df"]), [row["p_value"], 0.05], rtol=1e-3)


def test_the_bootstrap_finds_no_difference_in_three_responders_against_none():
    """Placebo has no responder in any resample either, so an estimate over its standard error would be significant."""
    wide = WIDE.assign(**{"Week 3": WIDE["Week 3"].clip(lower=17)})
    wide.loc[wide.dropna().query("TRT01P == 'Active'").index[:3], "Week 3"] = 10
    rule = {"op": "<", "threshold": 10.5, "stratified": True, "firth": True}
    results = run(to_bds(wide), responder=rule, **FEW | {"resamples": 200})
    z, odds_ratio = (endpoint(results.table, name, "bootstrap") for name in ("cmh-z", "odds-ratio"))
    assert z["estimate"] > 2 * z["se"] and np.log(odds_ratio["estimate"]) > 2 * odds_ratio["se"]
    assert min(z["p_value"], odds_ratio["p_value"]) > 0.05 and odds_ratio["lower"] < 1
    assert endpoint(results.table, "stratified-risk-difference", "bootstrap")["conclusion"] == "not significant"
    assert "interval of the stratified difference is then too narrow" in said(results)


NO_BASELINE = {"response": "value", "has_baseline": False, "strategy": "locf"}
VALUE = {"op": "<", "threshold": 19}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"responder": BOTH}, "key responder.stratified: The analysis has no strata"),
        ({"responder": BOTH, "strata": ["BY_ARM"]}, "key strata"),
        ({"responder": RULE, **NO_BASELINE}, "no baseline, so there is no change"),
        ({"responder": RULE, "missing_baseline": "mean"}, "no response can be derived from it"),
        ({"responder": {**RULE, "tipping": ["adjusted-risk-difference"]}}, "Set adjusted = true"),
        ({"responder": {**RULE, "missing": "non-responder"}, "strategy": "observed"}, "whom the strategy leaves out"),
        ({"responder": {**VALUE, "missing": "non-responder"}, **NO_BASELINE}, "whom the strategy leaves out"),
        ({"responder": {**RULE, "failures": ["Moved"]}, "strategy": "observed", "events": DATED}, "responder.failures"),
        ({"responder_subgroups": True}, "does not ask for"),
    ],
)
def test_refusals(keys, expected):
    _, bds, _ = with_events(WIDE.assign(BY_ARM=WIDE["TRT01P"]))
    assert expected in refusal(bds, **keys)


def test_subjects_alone_in_their_stratum_are_counted():
    wide = WIDE.assign(SITE=WIDE["SITE"].mask(WIDE.index.isin([1, 3]), "East"))
    assert "lacks the other arm (2)" in said(run(to_bds(wide), responder=BOTH, **RUBIN))


def test_observed_cases_are_a_trial_of_those_with_a_value():
    keys = {"responder": {**RULE, "adjusted": True, "interval": "score"}}
    ours = run(BDS, strategy="observed", **keys).table
    smaller = run(to_bds(WIDE.dropna()), imputations=2, inference=["rubin"], **keys).table
    columns = ["estimate", "se", "lower", "upper", "p_value"]
    np.testing.assert_allclose(ours[columns].tail(7), smaller[columns].tail(7), rtol=1e-7)


def test_with_nothing_drawn_the_table_counts_the_responders():
    report, _ = built(study(responder=RULE, strategy="locf"), BDS, ["responder"])
    last_value = WIDE[["BASE", "Week 1", "Week 2", "Week 3"]].ffill(axis=1)["Week 3"]
    expected = ((last_value - WIDE["BASE"]).round(6) <= -2)[WIDE["TRT01P"] == "Active"].sum()
    rows = {label: row for group in report.outputs[0].body.groups for label, *row in group.rows}
    assert int(rows["Responders, n"][1]) == expected > int(rows["Observed responders, n"][1])


def test_a_rule_on_values_is_the_same_whatever_the_response():
    keys = {"responder": {**VALUE, "firth": True, "stratified": True}, "missing_baseline": "mean", **FEW}
    change, value = (run(BDS, response=each, **keys).table for each in ("change", "value"))
    of_rule = ~change["quantity"].isin(["lsmean", "difference"])
    pd.testing.assert_frame_equal(change[of_rule], value[of_rule])


SEXES = WIDE.assign(SEX=np.where(WIDE["AGE"] % 2, "F", "M"))
RULES = [{**RULE, "name": "Two", "stratified": True}, {**RULE, "name": "Four", "threshold": -4, "firth": True}]


@pytest.mark.slow
def test_a_rule_leaves_subgroups_alone_unless_it_is_asked_into_them():
    keys = {"imputations": 4, "resamples": 40, "subgroups": ["SEX"]}
    plain = run(to_bds(SEXES), **keys).subgroups
    pd.testing.assert_frame_equal(run(to_bds(SEXES), responder=RULE, **keys).subgroups, plain)
    asked = run(to_bds(SEXES), responder=RULE, responder_subgroups=True, **keys).subgroups
    assert {"risk-difference", "responder-interaction"} < set(asked["quantity"])


def test_each_rule_has_its_levels_and_its_own_test_of_interaction():
    keys = {"responder": [{**rule, "interval": "score"} for rule in RULES], "strategy": "locf", "strata": ["SITE"]}
    rows = run(to_bds(SEXES), subgroups=["SEX"], **keys).subgroups.dropna(subset="responder")
    alone = run(to_bds(SEXES.query("SEX == 'F'")), **keys).table.dropna(subset="responder")
    columns = ["estimate", "se", "lower", "upper", "p_value"]
    has_numbers = alone["lower"].notna().to_numpy()
    np.testing.assert_allclose(rows.query("level == 'F'")[columns][has_numbers], alone[columns][has_numbers], rtol=1e-6)

    for rule, quantity in (("Two", "stratified-risk-difference"), ("Four", "risk-difference")):
        own = rows[rows["responder"] == rule].set_index("quantity")
        z = np.ptp(own.loc[quantity, "estimate"]) / np.hypot(*own.loc[quantity, "se"])
        test = own.loc["responder-interaction"]
        assert test["p_value"] == pytest.approx(2 * stats.t.sf(z, test["df"]))


@pytest.mark.slow
def test_the_report_the_hypotheses_and_ars_json():
    keys = {**RUBIN, "responder": RULES, "subgroups": ["SEX"], "better": "lower", "detail": "brief"}
    settings = {**study(**keys, tipping={"Active": [0, 4, 4]}), "version": 3}
    hypotheses = [{"name": rule["name"], "analysis": "a", "responder": rule["name"]} for rule in RULES]
    settings["testing"] = {"procedure": "holm", "hypotheses": hypotheses}
    made, results = checked_run(settings, to_bds(SEXES)), rtbmi.analyze(settings, bds=to_bds(SEXES))
    assert list(results.testing["quantity"]) == ["stratified-risk-difference", "risk-difference"]

    row = endpoint(results.table, "stratified-risk-difference")
    (table,) = named(made.report, "responder")
    (block,) = (rows for heading, rows in cells(table).items() if "stratified" in heading)
    assert_shows(block["Mantel–Haenszel difference, % (SE)"]["Active"], 100 * row["estimate"], 100 * row["se"])
    assert "Odds ratio (Firth)" in words(table) and "Sato's (1989) variance" in appendix(made.report)

    tables = named(made.report, "tipping")
    assert len(tables) == len(named(made.report, "tipping-figure")) == 5
    cell = results.tipping.query("quantity == 'stratified-risk-difference' and delta_arm == 4").iloc[0]
    assert "Stratified Difference" in tables[2].title and "Two" in tables[2].title
    assert_shows(cells(tables[2])[""]["4"]["95% CI"], 100 * cell["lower"], 100 * cell["upper"])
    assert {each["id"].split("_")[2] for each in shown_by(made.event, "Out_tipping_5")} == {"odds-ratio"}

    _, _, of_firth = named(made.report, "subgroups")
    assert "Four" in of_firth.title and "Odds ratio" in of_firth.body.columns[-1].head
    assert all("Four" in each["name"] for each in shown_by(made.event, "Out_subgroups_3"))


def test_a_design_simulates_both_tests_and_each_rules_interaction(tmp_path):
    """The effect is so large that every test should find it, and the second rule leaves placebo without a responder."""
    rules = [{**BOTH, "name": "Some", "threshold": -1}, {**BOTH, "name": "Few", "threshold": -4}]
    analysis = {"id": "a", "strategy": "locf", "responder": rules, "subgroups": ["SEX"]}
    arms = [designed_arm("Placebo", [0, 0]), designed_arm("Active", [0, -4])]
    column = {"name": "SEX", "shares": {"M": 1, "F": 1}}
    _, scenario = loaded(tmp_path, arms, [analysis], subgroup=[column])
    outcomes = simulate_trials(scenario, range(2))
    truths = [np.zeros(outcomes[0].estimate.shape[1] + outcomes[0].subgroups[0].estimate.shape[1])]
    table = design_table(scenario, truths, outcomes, outcomes)
    tested = table[table["quantity"].isin(["stratified-risk-difference", "odds-ratio"])]
    assert len(tested) == 2 * 2 * 3 and (tested["power"] == 1).all()
    assert list(table.query("quantity == 'responder-interaction'")["responder"]) == ["Some", "Few"]
