"""The value as the response, an outcome with no baseline, and weighted averages of visits."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import rtbmi
from trials import EXACT, RUBIN, analyse, endpoint, run, to_bds, wide_trial

NO_BASELINE = {"response": "value", "has_baseline": False}
FIGURES = ["estimate", "se", "df"]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["rtb", "mar", "jr", "cir", "washout", "locf"])
def test_with_the_baseline_as_a_covariate_the_value_has_the_differences_of_the_change(strategy):
    wide = wide_trial(gaps=0.1)
    keys = {"strategy": strategy, "imputations": 5, "resamples": 30}
    of_change, of_value = analyse(wide, **keys), analyse(wide, response="value", **keys)
    is_difference = of_change["quantity"] == "difference"
    assert np.allclose(of_value.loc[is_difference, FIGURES], of_change.loc[is_difference, FIGURES])
    assert np.allclose((of_value["estimate"] - of_change["estimate"])[~is_difference], wide["BASE"].mean())


def test_the_log_of_a_value_gives_geometric_means():
    wide = wide_trial(dropout=0)
    table = analyse(wide.drop(columns="BASE"), transform="log", strategy="observed", **NO_BASELINE)
    active = wide.loc[wide["TRT01P"] == "Active", "Week 3"]
    assert endpoint(table, "geometric-mean")["estimate"] == pytest.approx(np.exp(np.log(active).mean()))
    assert "ratio-to-baseline" not in set(table["quantity"])


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["mar", "jr", "cr", "cir", "washout"])
def test_an_outcome_with_no_baseline_is_imputed_from_its_other_terms(strategy):
    """Age as a covariate then does just what it would do as the baseline."""
    wide = wide_trial(gaps=0.1)
    without = analyse(wide.drop(columns="BASE"), strategy=strategy, covariates=["AGE"], **NO_BASELINE, **EXACT)
    age_as_baseline = analyse(wide.assign(BASE=wide["AGE"]), strategy=strategy, response="value", **EXACT)
    assert np.allclose(without[FIGURES], age_as_baseline[FIGURES], rtol=1e-6)


def test_with_no_term_at_all_mar_gives_the_means_of_sequential_regressions():
    wide = wide_trial(visits=2).drop(columns="BASE")
    expected = {}
    for name, arm in wide.groupby("TRT01P"):
        first = arm.assign(**{"Week 1": arm["Week 1"].fillna(arm["Week 1"].mean())})
        expected[name] = arm["Week 2"].fillna(smf.ols("Q('Week 2') ~ Q('Week 1')", arm).fit().predict(first)).mean()
    row = endpoint(analyse(wide, strategy="mar", **NO_BASELINE, **EXACT))
    assert row["estimate"] == pytest.approx(expected["Active"] - expected["Placebo"])
    drawn = endpoint(analyse(wide, strategy="mar", subgroups=["SITE"], **NO_BASELINE, resamples=50))
    assert drawn["estimate"] == pytest.approx(row["estimate"], abs=4 * drawn["mc_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "clue"),
    [
        (NO_BASELINE, '"rtb" needs a baseline'),
        *(({**NO_BASELINE, "strategy": name}, "needs a baseline") for name in ("bocf", "lmcf", "rtb-zhang")),
        ({**NO_BASELINE, "strategy": "mar", "events": {"reason": "SITE", "strategy": "bocf"}}, "needs a baseline"),
        ({"has_baseline": False, "strategy": "mar"}, 'Set response = "value"'),
        ({"response": "value", "estimator": "direct"}, "direct estimator"),
        ({"response": "percent-change", "missing_baseline": "mean"}, "no percent change"),
        ({"average": {"A": {"Week 1": 0, "Week 2": 0}}}, "above 0"),
        ({"average": {"A": {"Week 1": -1, "Week 2": 2}}}, "average"),
        ({"average": {"A": {"Week 9": 1}}}, 'no visit "Week 9"'),
    ],
    ids=str,
)
def test_what_makes_no_sense_is_refused(keys, clue):
    with pytest.raises(rtbmi.InputError, match=clue):
        analyse(wide_trial(), **keys)


@pytest.mark.parametrize("keys", [RUBIN, EXACT, {"estimator": "mmrm"}], ids=str)
def test_a_weighted_average_is_that_of_the_visits_estimates(keys):
    average = {"AUC": {"Week 1": 2, "Week 2": 0, "Week 3": 6}, "Same": {"Week 1": 0.25, "Week 3": 0.75}}
    results = run(to_bds(wide_trial()), average=average, **keys)
    rows = results.table[results.table["quantity"] == "difference"].set_index("visit")
    assert rows.loc["AUC", "estimate"] == pytest.approx(rows.loc[["Week 1", "Week 3"], "estimate"] @ [0.25, 0.75])
    assert list(rows.loc["AUC", FIGURES]) == pytest.approx(list(rows.loc["Same", FIGURES]))
    assert ["AUC" in str(finding) for finding in results.findings if "divided by their sum" in str(finding)] == [True]
