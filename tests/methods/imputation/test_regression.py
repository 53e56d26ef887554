"""The terms of the imputation model."""

import numpy as np

import slow
from rtbmi.methods.graph import run_analysis
from trials import EXACT, analyse, plan_for, wide_trial


def test_ancillary_variables_inform_imputation_only():
    wide = wide_trial(gaps=0.1)
    table = analyse(wide, ancillary={"covariates": ["AGE"], "factors": ["SITE"]}, **EXACT)
    slow.assert_estimates(table, slow.returned(wide, slow.mar_means(wide, ["AGE", "SITE"])))


def test_a_level_with_no_observation_gets_the_average_effect():
    wide = wide_trial(visits=1)
    lost = wide.index[wide["TRT01P"] == "Active"][:3]
    wide.loc[lost, ["SITE", "Week 1"]] = "East", np.nan
    result = run_analysis(plan_for(wide, strategy="mar", ancillary={"factors": ["SITE"]}, **EXACT))

    seen = wide[wide["TRT01P"] == "Active"].dropna()
    fit = slow.smf.ols("Q('Week 1') ~ BASE + SITE", seen).fit()
    expected = np.mean([fit.predict(wide.loc[lost].assign(SITE=site)) for site in seen["SITE"].unique()], axis=0)
    np.testing.assert_allclose(result.imputed_mean[lost], expected)
    assert [(u.arm, u.level) for u in result.diagnostics.unseen_levels] == [("Active", "East")]
