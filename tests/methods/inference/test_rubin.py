"""Rubin's rules, against their formulas."""

import numpy as np
import pytest
from scipy import stats

import slow
from rtbmi.methods.graph import run_analysis
from trials import datasets, endpoint, plan_for, visits_of, wide_trial


def test_rubins_rules_on_the_products_own_imputations():
    wide, m = wide_trial(gaps=0.1), 12
    plan = plan_for(wide, covariates=["AGE"], inference=["rubin"], imputations=m, alpha=0.1)
    completed = datasets(wide, covariates=["AGE"], imputations=m)
    observed = wide[visits_of(wide)].notna().to_numpy()
    assert (completed[observed] == wide[visits_of(wide)].to_numpy()[observed, None]).all()

    fits = [slow.ancova(wide.assign(y=y), "y", ["AGE"]) for y in completed[:, -1].T]
    q, se = np.array([fit["difference", "Active"] for fit, _ in fits]).T
    nu, b = fits[0][1], q.var(ddof=1)
    total = np.mean(se**2) + (1 + 1 / m) * b
    lam, r = (1 + 1 / m) * b / total, (1 + 1 / m) * b / np.mean(se**2)
    df = 1 / (lam**2 / (m - 1) + (nu + 3) / ((nu + 1) * nu * (1 - lam)))
    row = endpoint(run_analysis(plan).table)
    expected = [q.mean(), total**0.5, df, q.mean() + stats.t.ppf(0.95, df) * total**0.5, (b / m) ** 0.5]
    np.testing.assert_allclose([row.estimate, row.se, row.df, row.upper, row.mc_error], expected, rtol=1e-9)
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(q.mean()) / total**0.5, df))
    assert row.fmi == pytest.approx((r + 2 / (df + 3)) / (r + 1))


def test_blocks_of_imputations_pool_as_one(monkeypatch):
    wide = wide_trial(gaps=0.1)
    whole = run_analysis(plan_for(wide, inference=["rubin"], imputations=3000))
    monkeypatch.setattr("rtbmi.methods.plan.BLOCK", 20_000)
    plan = plan_for(wide, inference=["rubin"], imputations=3000)
    parts = run_analysis(plan)
    assert len(plan.imputation_blocks) > 10
    assert (abs(parts.table["estimate"] - whole.table["estimate"]) <= 6 * whole.table["mc_error"]).all()
    np.testing.assert_allclose(parts.imputed_sd, whole.imputed_sd, rtol=0.08)
