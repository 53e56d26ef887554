"""A whole analysis again, plainly and slowly, written from the manual and the papers and not from the product.

A trial is a frame with a row for each subject, and `keys` are those of an `[[analysis]]`. `slow_plan_imputation`
completes a trial, `slow_plan_estimates` analyses a completed one, and the classes here draw the inference.
"""

import numpy as np
import pandas as pd
from scipy import stats

from slow_plan_estimates import mean_responses, responders, shifted, within_levels
from slow_plan_imputation import analysed_values, conditional_means
from trials import visits_of

RATIOS = {"lsmean": "ratio-to-baseline", "difference": "ratio", "contrast": "contrast-ratio"}
LIMITS = ["estimate", "lower", "upper"]


def t_test(estimate, variance, df, alpha):
    se = np.sqrt(variance)
    half_width = stats.t.isf(alpha / 2, df) * se
    p_value = 2 * stats.t.sf(abs(estimate) / se, df) if se else np.nan
    limits = {"lower": estimate - half_width, "upper": estimate + half_width}
    return {"estimate": estimate, "se": se, "df": df, **limits, "p_value": p_value}


class Resampling:
    """Conditional means in the trial, then in each resample: a list of the subjects' positions."""

    def __init__(self, wide, keys, resamples):
        self.wide, self.keys, self.resamples, self.alpha = wide, keys, resamples, keys.get("alpha", 0.05)

    def completed(self, subgroup=None):
        trials = [self.wide, *(self.wide.iloc[rows].reset_index(drop=True) for rows in self.resamples)]
        return [conditional_means(trial, self.keys, subgroup) for trial in trials]

    def pool(self, estimates, observed):
        values = np.array([estimate.value for estimate in estimates])
        return self.interval(values[0], self.covariance(values[1:, None]).item(), observed)

    def test_jointly(self, estimates, within_cells):
        """Wald's statistic. `within_cells` is the observed endpoints less one for each arm and level."""
        values = np.array([estimate.value for estimate in estimates])
        statistic = values[0] @ np.linalg.solve(self.covariance(values[1:]), values[0])
        return self.referred(statistic, len(values[0]), within_cells)


class Jackknife(Resampling):
    def __init__(self, wide, keys):
        super().__init__(wide, keys, [np.delete(np.arange(len(wide)), i) for i in range(len(wide))])

    def covariance(self, values):
        deviations = values - values.mean(axis=0)
        return (len(values) - 1) / len(values) * deviations.T @ deviations

    def interval(self, estimate, variance, n):
        return t_test(estimate, variance, np.inf, self.alpha)

    def referred(self, statistic, k, within_cells):
        return {"df": np.inf, "p_value": stats.chi2.sf(statistic, k)}


class Bootstrap(Resampling):
    def covariance(self, values):
        return np.atleast_2d(np.cov(values.T))

    def referred(self, statistic, k, within_cells):
        """To Hotelling's T²."""
        v = stats.hmean([len(self.resamples) - 1, within_cells]) / 2
        return {"df": v - k + 1, "p_value": stats.f.sf(statistic * (v - k + 1) / (k * v), k, v - k + 1)}

    def interval(self, estimate, variance, n):
        """The paper's expanded t interval, and the p-value that inverts it. `n` subjects were observed."""
        expanded = 2 * stats.norm.cdf(n / (n - 2) * stats.t.ppf(self.alpha / 2, n - 2))
        row = t_test(estimate, variance, n - 2, expanded)
        return row | {"p_value": 2 * stats.t.cdf((n - 2) / n * stats.norm.ppf(row["p_value"] / 2), n - 2)}


class Rubin:
    """Rubin's rules. `completed(subgroup)` gives the imputed trials."""

    def __init__(self, wide, keys, completed):
        self.wide, self.keys, self.completed, self.alpha = wide, keys, completed, keys.get("alpha", 0.05)

    def pool(self, estimates, observed):
        """With the degrees of freedom of Barnard and Rubin (1999)."""
        values, variances, (df, *_) = (np.array(column) for column in zip(*estimates, strict=True))
        m, within = len(values), variances.mean()
        between = (1 + 1 / m) * values.var(ddof=1)
        if between > 1e-20 * within:
            share = between / (within + between)
            observed_df = df if np.isinf(df) else (df + 1) / (df + 3) * df * (1 - share)
            df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        return t_test(values.mean(), within + between, df, self.alpha)

    def test_jointly(self, estimates, within_cells):
        """D1 of Li, Raghunathan and Rubin (1991), with the degrees of freedom of Reiter (2007)."""
        values, variances, (df, *_) = (np.array(column) for column in zip(*estimates, strict=True))
        (m, k), mean, within = values.shape, values.mean(axis=0), variances.mean(axis=0)
        increase = (1 + 1 / m) * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(values.T)))) / k
        statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + increase))
        if increase > 1e-20:
            df = reiter_df(increase, k * (m - 1), df)
        return {"df": df, "p_value": stats.f.sf(statistic, k, df)}


def reiter_df(increase, t, complete_df):
    a, v = increase * t / (t - 2), complete_df * (complete_df + 1) / (complete_df + 3)
    less_two, less_four = v - 2 * (1 + a), v - 4 * (1 + a)
    terms = [
        less_two / ((1 + a) ** 2 * less_four),
        8 * less_two / ((1 + a) * less_four**2),
        4 / ((1 + a) * less_four),
        4 / (less_four * less_two),
        16 * less_two / less_four**3,
        8 / less_four**2,
    ]
    return 4 + 1 / (1 / less_four + a**2 * sum(terms) / (t - 4))


def pooled(inference, estimates, index, subgroup=None):
    """A table from each completed trial's estimates."""
    keys, endpoint, rows = inference.keys, visits_of(inference.wide)[-1], {}
    wide = analysed_values(inference.wide, keys)
    for name in estimates[0]:
        each = [found[name] for found in estimates]
        if "interaction" in name:
            within_cells = (wide.groupby([subgroup, "TRT01P"])[endpoint].count() - 1).sum()
            rows[name] = inference.test_jointly(each, within_cells)
        else:
            visit = name[0] if index[0] == "visit" else endpoint
            last_visit = keys.get("average", {}).get(visit, [visit])[-1]
            subjects = wide[wide[subgroup] == name[0]] if subgroup else wide
            rows[name] = inference.pool(each, observed=subjects[last_visit].count())
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(index)


def on_reported_scales(table, keys):
    """Ratios are transformed back. A proportion has no test, and its limits lie between 0 and 1."""
    if keys.get("transform") == "log":
        logs = table[table.index.isin(RATIOS, level="quantity")]
        table = pd.concat([table, logs.rename(RATIOS, level="quantity")])
    ratios = table.index.isin([*RATIOS.values(), "odds-ratio"], level="quantity")
    table.loc[ratios, LIMITS] = np.exp(table.loc[ratios, LIMITS])
    proportions = table.index.isin(["proportion", "adjusted-proportion"], level="quantity")
    table.loc[proportions, LIMITS] = table.loc[proportions, LIMITS].clip(0, 1)
    table.loc[proportions, "p_value"] = np.nan
    return table


def results(inference, completed):
    estimates = [mean_responses(done, inference.keys) | responders(done, inference.keys) for done in completed]
    return on_reported_scales(pooled(inference, estimates, ["visit", "quantity", "arm", "responder"]), inference.keys)


def subgroup_results(inference, subgroup):
    estimates = [within_levels(done, inference.keys, subgroup) for done in inference.completed(subgroup)]
    return on_reported_scales(pooled(inference, estimates, ["level", "quantity", "arm"], subgroup), inference.keys)


def tipping_cells(inference, completed, cells):
    estimates = [shifted(done, inference.keys, cells) for done in completed]
    return pooled(inference, estimates, ["arm", "delta_arm", "delta_reference"])
