"""The methods again, plainly and slowly: with a full covariance matrix for each subject, and statsmodels.

Nothing here is shared with the product, which works with sequential regressions in batches.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from trials import visits_of


def condition(y, mean, covariance):
    """`y` with its missing values replaced by their conditional mean, and their conditional covariance.

    `y` and `mean` are (visits,) for one subject, or (subjects, visits).
    """
    missing = np.isnan(y)
    both_missing = missing[..., :, None] & missing[..., None, :]
    both_observed = ~missing[..., :, None] & ~missing[..., None, :]
    # The inverse of the observed visits' covariance, with zeros in the rows and columns of the others.
    padded = np.where(both_observed, covariance, np.eye(len(covariance)))
    inverse = np.where(both_observed, np.linalg.inv(padded), 0)

    slope = covariance @ inverse
    residual = np.where(missing, 0, y - mean)
    expected = mean + (slope @ residual[..., None])[..., 0]
    left = covariance - slope @ covariance
    return np.where(missing, expected, y), np.where(both_missing, left, 0)


def em(x, y):
    """The ML fit of a multivariate regression with missing responses."""
    b, covariance = np.linalg.lstsq(x, np.where(np.isnan(y), np.nanmean(y, 0), y))[0], np.diag(np.nanvar(y, 0))
    for _ in range(5000):
        filled, left = condition(y, x @ b, covariance)
        before, b = (b, covariance), np.linalg.lstsq(x, filled)[0]
        residual = filled - x @ b
        covariance = (residual.T @ residual + left.sum(axis=0)) / len(y)
        if max(np.abs(x @ (b - before[0])).max(), np.abs(covariance - before[1]).max()) < 1e-10:
            return b, covariance
    raise AssertionError("EM did not converge")


def design(wide, terms=()):
    columns = pd.get_dummies(wide[["BASE", *terms]], drop_first=True)
    return np.column_stack([np.ones(len(wide)), columns.to_numpy(float)])


def after_last(wide):
    """True for the cells after a subject's last observed visit."""
    return wide[visits_of(wide)].bfill(axis=1).isna()


def mar_means(wide, terms=(), columns=None):
    columns, x, done = columns or visits_of(wide), design(wide, terms), wide.copy()
    for arm in wide["TRT01P"].unique():
        rows = (wide["TRT01P"] == arm).to_numpy()
        y = wide.loc[rows, columns].to_numpy()
        b, covariance = em(x[rows], y)
        done.loc[rows, columns] = condition(y, x[rows] @ b, covariance)[0]
    return done


def returned(wide, mar, return_to="pooled"):
    done = mar.copy()
    target = wide["BASE"].mean() if return_to == "pooled" else wide.groupby("TRT01P")["BASE"].transform("mean")
    for visit, missing in after_last(wide).items():
        done[visit] = mar[visit].mask(missing, mar[visit] - mar.groupby("TRT01P")[visit].transform("mean") + target)
    return done


def ancova(done, visit, terms=(), equal=False):
    """Estimate and SE by quantity and arm, and the residual degrees of freedom."""
    data = done.assign(change=done[visit] - done["BASE"])
    fit = smf.ols(" + ".join(["change ~ TRT01P + BASE", *terms]), data).fit()
    columns = fit.model.exog_names
    at = pd.Series(fit.model.exog.mean(axis=0), columns)
    for name in columns:
        if equal and "[T." in name:
            at[name] = 1 / done[name.split("[")[0]].nunique()
    rows = {}
    for arm in done["TRT01P"].unique():
        rows[arm] = np.array([n == f"TRT01P[T.{arm}]" if n.startswith("TRT01P") else at[n] for n in columns], float)
    contrasts = {("lsmean", arm): row for arm, row in rows.items()}
    contrasts |= {("difference", arm): row - rows["Placebo"] for arm, row in rows.items() if arm != "Placebo"}
    tests = {key: fit.t_test(row) for key, row in contrasts.items()}
    return {key: (test.effect.item(), test.sd.item()) for key, test in tests.items()}, fit.df_resid


def assert_estimates(table, done, terms=(), equal=False, tolerance=1e-6):
    """Every estimate in the product's table is the ANCOVA's of the completed data `done`."""
    assert len(table)
    for visit, rows in table.groupby("visit"):
        expected, _ = ancova(done, visit, terms, equal)
        for row in rows.itertuples():
            assert abs(row.estimate - expected[row.quantity, row.arm][0]) < tolerance, row


def reference_based(wide, strategy, late=None, common=False):
    """Conditional means from Carpenter, Roger and Kenward's joint distributions. `late` marks post-event values."""
    visits, arms, done = visits_of(wide), wide["TRT01P"].to_numpy(), wide.copy()
    y, x = wide[visits].to_numpy(), design(wide)
    early = y if late is None else np.where(late, np.nan, y)
    mean, covariance = {}, {}
    for arm in set(arms):
        if common:
            b, covariance[arm] = em(np.column_stack([x, *(arms == other for other in set(arms) - {arm})]), early)
            mean[arm] = x @ b[:2]
        else:
            b, covariance[arm] = em(x[arms == arm], early[arms == arm])
            mean[arm] = x @ b
    completed = np.empty_like(y)
    for i, arm in enumerate(arms):
        own, theirs, own_s, their_s = mean[arm][i], mean["Placebo"][i], covariance[arm], covariance["Placebo"]
        t = max(np.flatnonzero(~np.isnan(early[i])), default=-1) + 1
        own_then, theirs_then = (m[t - 1] if t else x[i, 1] for m in (own, theirs))
        slope = their_s[t:, :t] @ np.linalg.inv(their_s[:t, :t])
        rest = their_s[t:, t:] - slope @ (their_s[:t, :t] - own_s[:t, :t]) @ slope.T
        joined = np.block([[own_s[:t, :t], own_s[:t, :t] @ slope.T], [slope @ own_s[:t, :t], rest]])
        joint = {
            "mar": (own, own_s),
            "jr": (np.r_[own[:t], theirs[t:]], joined),
            "cr": (theirs, their_s),
            "cir": (np.r_[own[:t], own_then + theirs[t:] - theirs_then], joined),
            "lmcf": (np.r_[own[:t], np.full(len(own) - t, own_then)], own_s),
        }
        dropped = np.cumsum(~np.isnan(y[i, ::-1]))[::-1] == 0
        completed[i] = np.where(dropped, condition(y[i], *joint[strategy])[0], condition(y[i], *joint["mar"])[0])
    done[visits] = completed
    return done
