"""An MMRM with an unstructured covariance, by REML with one matrix V for all the rows. See `slow_plan`.

The letters are those of Kenward and Roger (1997).
"""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import linalg, stats

from slow_plan import on_reported_scales, t_test
from slow_plan_estimates import adjusters, comparisons, indicators, response, within
from slow_plan_imputation import analysed_values
from trials import visits_of


def observed_rows(wide, keys):
    wide = analysed_values(wide, keys)
    rows = [wide.assign(VISIT=k, Y=response(wide, keys, [visit])) for k, visit in enumerate(visits_of(wide))]
    return pd.concat(rows, ignore_index=True).dropna(subset="Y")


def slopes(rows, keys, subgroup):
    by_visit, at_visit = keys.get("mmrm", {}).get("by_visit", ["baseline"]), indicators(rows["VISIT"].to_numpy())[1]
    terms = adjusters(rows, keys, subgroup)
    return np.column_stack([within(at_visit, z) if name in by_visit else z for name, z in terms.items()])


class Fit:
    def __init__(self, rows, x):
        y, visit, subject = (rows[name].to_numpy() for name in ("Y", "VISIT", "USUBJID"))
        early, late = np.minimum.outer(visit, visit), np.maximum.outer(visit, visit)
        pairs = list(combinations_with_replacement(range(visit.max() + 1), 2))
        same_subject = subject[:, None] == subject
        g = np.array([same_subject & (early == j) & (late == k) for j, k in pairs], float)  # V = Σ σ_i G_i

        sigma = np.array([y.var() * (j == k) for j, k in pairs])
        for _ in range(200):  # Fisher scoring
            inverse = np.linalg.inv(np.tensordot(sigma, g, 1))
            self.phi = np.linalg.inv(x.T @ inverse @ x)
            projection = inverse - inverse @ x @ self.phi @ x.T @ inverse
            projected_g, g_residual = projection @ g, g @ (projection @ y)
            expected_information = np.einsum("iab,jba->ij", projected_g, projected_g) / 2
            score = (g_residual @ projection @ y - np.trace(projected_g, axis1=1, axis2=2)) / 2
            step = np.linalg.solve(expected_information, score)
            if np.abs(step).max() < 1e-9 * sigma.max():
                break
            sigma = sigma + step
        else:
            raise AssertionError("Fisher scoring did not converge")

        self.beta = self.phi @ x.T @ inverse @ y
        self.w = np.linalg.inv(g_residual @ projection @ g_residual.T - expected_information)  # observed information
        g_x = g @ (inverse @ x)
        self.p = -(inverse @ x).T @ g_x
        inflation = sum(
            w * (g_x[i].T @ inverse @ g_x[j] - self.p[i] @ self.phi @ self.p[j]) for (i, j), w in np.ndenumerate(self.w)
        )
        self.adjusted_phi = self.phi + 2 * self.phi @ inflation @ self.phi

    def satterthwaite_df(self, c):
        gradient = (self.phi @ c) @ self.p @ (self.phi @ c)
        return 2 * (c @ self.phi @ c) ** 2 / (gradient @ self.w @ gradient)

    def test(self, c, keys):
        covariance = self.adjusted_phi if keys["inference"] == ["kenward-roger"] else self.phi
        return t_test(c @ self.beta, c @ covariance @ c, self.satterthwaite_df(c), keys["alpha"])

    def test_jointly(self, c, keys):
        k, estimate = len(c), c @ self.beta
        if keys["inference"] == ["kenward-roger"]:
            covariance, (scale, df) = self.adjusted_phi, self.kenward_roger_scale_and_df(c)
        else:  # Fai and Cornelius (1996)
            dfs = np.array([self.satterthwaite_df(each @ c) for each in np.linalg.eigh(c @ self.phi @ c.T)[1].T])
            mean = (dfs / (dfs - 2)).sum()
            covariance, scale, df = self.phi, 1, 2 * mean / (mean - k)
        statistic = scale * estimate @ np.linalg.solve(c @ covariance @ c.T, estimate) / k
        return {"df": df, "p_value": stats.f.sf(statistic, k, df)}

    def kenward_roger_scale_and_df(self, c):
        k, products = len(c), c.T @ np.linalg.solve(c @ self.phi @ c.T, c) @ self.phi @ self.p @ self.phi
        traces = np.trace(products, axis1=1, axis2=2)
        a1, a2 = traces @ self.w @ traces, np.einsum("ij,iab,jba", self.w, products, products)
        b, g = (a1 + 6 * a2) / (2 * k), ((k + 1) * a1 - (k + 4) * a2) / ((k + 2) * a2)
        c1, c2, c3 = np.array([g, k - g, k + 2 - g]) / (3 * k + 2 * (1 - g))
        mean, variance = 1 / (1 - a2 / k), 2 / k * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (k + 2) / (k * variance / (2 * mean**2) - 1)
        return df / (mean * (df - 2)), df


def fitted(wide, keys, subgroup=None):
    """The fit, whose first coefficients are the LS means by visit, level and arm; and those levels and arms."""
    rows = observed_rows(wide, keys)
    arms, member = indicators(rows["TRT01P"].to_numpy())
    levels, in_level = indicators(rows[subgroup].to_numpy() if subgroup else np.full(len(rows), ""))
    means = within(indicators(rows["VISIT"].to_numpy())[1], within(in_level, member))
    return Fit(rows, np.column_stack([means, slopes(rows, keys, subgroup)])), levels, arms


def padded(weights, fit):
    return weights @ np.eye(weights.shape[-1], len(fit.beta))


def as_table(rows, index, keys):
    return on_reported_scales(pd.DataFrame.from_dict(rows, orient="index").rename_axis(index), keys)


def results(wide, keys):
    (fit, _, arms), visits, rows = fitted(wide, keys), visits_of(wide), {}
    for name, averaged in ({visit: [visit] for visit in visits} | keys.get("average", {})).items():
        over_visits = np.isin(visits, averaged) / len(averaged)
        for row, weights in comparisons(arms, keys).items():
            rows[name, *row, ""] = fit.test(padded(np.kron(over_visits, weights), fit), keys)
    return as_table(rows, ["visit", "quantity", "arm", "responder"], keys)


def subgroup_results(wide, keys, subgroup):
    (fit, levels, arms), endpoint, rows = fitted(wide, keys, subgroup), np.eye(len(visits_of(wide)))[-1], {}
    for level, only in zip(levels, np.eye(len(levels)), strict=True):
        for row, weights in comparisons(arms, keys).items():
            rows[level, *row] = fit.test(padded(np.kron(endpoint, np.kron(only, weights)), fit), keys)
    between_levels, between_arms = (linalg.helmert(len(names)) for names in (levels, arms))
    interaction = np.kron(endpoint, np.kron(between_levels, between_arms))
    rows["", "interaction", ""] = fit.test_jointly(padded(interaction, fit), keys)
    return as_table(rows, ["level", "quantity", "arm"], keys)
