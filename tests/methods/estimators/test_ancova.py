"""The ANCOVA and the direct estimator, against statsmodels and the plain version in `slow`."""

import pytest

import slow
from trials import EXACT, RUBIN, THREE, analyse, endpoint, wide_trial

WIDE = wide_trial(gaps=0.1)
LOST = WIDE["Week 3"].isna().to_numpy()
ACTIVE = (WIDE["TRT01P"] == "Active").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("lsmeans", ["observed", "equal"])
def test_covariates_and_factors(lsmeans):
    wide, terms = wide_trial(gaps=0.15), ["AGE", "SITE"]
    table = analyse(wide, covariates=["AGE"], factors=["SITE"], lsmeans=lsmeans, **EXACT)
    slow.assert_estimates(table, slow.returned(wide, slow.mar_means(wide, terms)), terms, lsmeans == "equal")


def test_with_nothing_missing_it_is_the_ancova():
    wide = wide_trial(dropout=0, arms=THREE)
    expected, df = slow.ancova(wide, "Week 3", ["SITE"])
    for row in analyse(wide, factors=["SITE"], **RUBIN).query("visit == 'Week 3'").itertuples():
        assert (row.estimate, row.se) == pytest.approx(expected[row.quantity, row.arm])
        assert (row.df, row.mc_error, row.fmi) == (df, 0, 0)


def test_the_direct_estimator_is_the_share_observed_times_the_mar_change():
    table, mar = analyse(WIDE, estimator="direct", resamples=50), slow.mar_means(WIDE)
    expected = (1 - LOST[ACTIVE].mean()) * (mar["Week 3"] - mar["BASE"])[ACTIVE].mean()
    assert set(table["inference"]) == {"bootstrap"}
    assert endpoint(table, "lsmean").estimate == pytest.approx(expected, abs=1e-6)
