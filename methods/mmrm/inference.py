"""From a fit to each quantity's estimate, SE and degrees of freedom, and to joint F tests."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.mmrm.fit import Fit
from rtbmi.methods.mmrm.model import estimable
from rtbmi.methods.mmrm.model_based import (
    kenward_roger_covariance,
    kenward_roger_scaling,
    model_covariance,
    satterthwaite_df,
)
from rtbmi.methods.mmrm.sandwich import sandwich_covariance, sandwich_moments
from rtbmi.methods.trial import Floats


class Recipe(NamedTuple):
    covariance: Callable[[Fit], Floats]  # of β
    df: Callable[[Fit, Floats], Floats]  # of each of some combinations


RECIPES = {
    "kenward-roger": Recipe(kenward_roger_covariance, satterthwaite_df),
    "satterthwaite": Recipe(model_covariance, satterthwaite_df),
    "sandwich": Recipe(sandwich_covariance, lambda fit, rows: sandwich_moments(fit, rows).df),
}


def infer(fit: Fit, rows: Floats, inferences: tuple[str, ...]) -> Inferences:
    """`rows` (Q, all) are as `quantity_rows` gives them. What the data do not determine is NaN."""
    model = fit.model
    is_estimable = estimable(model, rows)
    used = rows[is_estimable][:, model.layout.kept]

    def for_all(values: Floats) -> Floats:
        filled = np.full(len(rows), np.nan)
        filled[is_estimable] = values
        return filled

    pooled = {}
    for inference in inferences:
        recipe = RECIPES[inference]
        variance, df = ((used @ recipe.covariance(fit)) * used).sum(axis=1), recipe.df(fit, used)
        se = model.unit * np.sqrt(np.where(np.isnan(df), np.nan, variance))
        pooled[inference] = Pooled(for_all(se), for_all(df))
    estimate = model.unit * used @ (model.least_squares + fit.point.beta)
    return Inferences(for_all(estimate), for_all(np.zeros(len(used))), pooled, {}, ())


def f_test(fit: Fit, rows: Floats, inference: str) -> tuple[float, float]:
    """The p-value that all of `rows` (c, all) are 0, and the denominator's df. Both are NaN if there is no test."""
    model, recipe = fit.model, RECIPES[inference]
    if not (len(rows) and estimable(model, rows).all()):
        return np.nan, np.nan
    rows = rows[:, model.layout.kept]
    variances, directions = np.linalg.eigh(rows @ recipe.covariance(fit) @ rows.T)
    if variances[0] <= 1e-12 * variances[-1]:
        return np.nan, np.nan

    independent = directions.T @ rows
    statistic = np.mean((independent @ (model.least_squares + fit.point.beta)) ** 2 / variances)
    if inference == "kenward-roger":
        scale, df = kenward_roger_scaling(fit, rows)
    else:
        scale, df = 1.0, _joint_df(recipe.df(fit, independent))
    if not (scale > 0 and df > 0):
        return np.nan, np.nan
    return float(fdtrc(len(rows), df, scale * statistic)), df


def _joint_df(each: Floats) -> float:
    """Fai and Cornelius (1996): of the F whose mean is that of the independent t² statistics, if they have one."""
    if not each.min() > 2:
        return float(each.min())
    mean = np.mean(each / (each - 2))
    return float(2 * mean / (mean - 1))
