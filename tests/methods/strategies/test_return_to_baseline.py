"""The paper's returns to baseline, against their formulas and the plain version in `slow`."""

import numpy as np
import pytest

import slow
from rtbmi.methods.impute import follow_strategies
from rtbmi.methods.inference.resamples import bootstrap_weights
from rtbmi.methods.numerics.random_streams import Randomness
from trials import EXACT, THREE, analyse, datasets, plan_for, visits_of, wide_trial

WIDE = wide_trial(gaps=0.1)
LOST = WIDE["Week 3"].isna().to_numpy()
ACTIVE = (WIDE["TRT01P"] == "Active").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("return_to", ["pooled", "arm"])
@pytest.mark.parametrize("shape", [{"visits": 1}, {"gaps": 0.0}, {"gaps": 0.25, "visits": 4, "arms": THREE}])
def test_conditional_means(shape, return_to):
    wide = wide_trial(**shape)
    mar = slow.mar_means(wide)
    slow.assert_estimates(analyse(wide, strategy="mar", **EXACT), mar)
    slow.assert_estimates(analyse(wide, return_to=return_to, **EXACT), slow.returned(wide, mar, return_to))


def test_rtb_variance_is_equation_7():
    mar, ours = (datasets(WIDE, strategy=name, imputations=4)[:, -1] for name in ("mar", "rtb-variance"))
    arm = mar[ACTIVE]
    expected = (mar - arm.mean(axis=0)) * WIDE["BASE"].std() / arm.std(axis=0, ddof=1) + WIDE["BASE"].mean()
    np.testing.assert_allclose(ours[LOST & ACTIVE], expected[LOST & ACTIVE])


def test_rtb_variance_in_a_resample_is_that_of_the_repeated_subjects():
    plan = plan_for(WIDE, strategy="rtb-variance")
    weights, arm = bootstrap_weights(plan.trial.arm, 1, np.random.default_rng(0)), plan.arms[1]
    mar = datasets(WIDE, strategy="mar", imputations=2)
    parts = [mar[a.rows[: a.incomplete]].swapaxes(0, 1)[:, :, None] for a in plan.arms]
    ours = follow_strategies(plan, {}, parts, weights, Randomness())[1][-1, 0, 0, 0]
    counts = weights[:, 0].astype(int)
    y, x = mar[:, -1, 0].repeat(counts * ACTIVE), WIDE["BASE"].repeat(counts)
    assert ours == pytest.approx((mar[arm.rows[0], -1, 0] - y.mean()) * x.std() / y.std(ddof=1) + x.mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rtb-zhang", "rtb-quan", "rtb-bivariate", "bocf"])
def test_draws_have_the_stated_mean_and_sd(name):
    x, arm, m = WIDE["BASE"], WIDE[ACTIVE], 20_000
    mean, sd = {
        "rtb-zhang": (x, (arm["Week 3"] - arm["BASE"]).std()),
        "rtb-quan": (x, np.sqrt(2 * ((arm["Week 1"] - arm["BASE"]) ** 2).mean())),
        "rtb-bivariate": (x.mean() + 0.6 * (x - x.mean()), 0.8 * x.std()),
        "bocf": (x, 0),
    }[name]
    keys = {"strategy": name, **({"rho": 0.6} if name == "rtb-bivariate" else {})}
    draws = datasets(WIDE, imputations=m, **keys)[LOST & ACTIVE, -1]
    np.testing.assert_allclose(draws.mean(axis=1), mean[LOST & ACTIVE], atol=4 * sd / m**0.5 + 1e-9)
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.02, atol=1e-9)
    done = slow.mar_means(WIDE)
    done[visits_of(WIDE)] = done[visits_of(WIDE)].mask(slow.after_last(WIDE), mean, axis=0)
    slow.assert_estimates(analyse(WIDE, **keys, **EXACT), done)
