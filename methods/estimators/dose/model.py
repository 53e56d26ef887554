"""The slope is the coefficient θ of the dose d in the least-squares fit of

    y = α + θd + x'β + ε

Here y is the response at one visit or averaged over several, and x holds the ANCOVA's terms other than the arm.
`analyse_slopes` fits all resamples and imputations at once, and `fit_slopes` fits one dataset with statsmodels.
See docs/specification.md, "Dose response".
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtbmi.methods.completed import CompletedData, Estimates
from rtbmi.methods.contract import Dataset, Estimate, Measure, Quantity
from rtbmi.methods.estimators.ancova.cross_check import covariance_of, cross_check, least_squares, terms_with_references
from rtbmi.methods.estimators.ancova.model import Ancova, fit_contrasts, solve_contrasts
from rtbmi.methods.estimators.dose.settings import doses_of, further_places
from rtbmi.methods.means import over_visits
from rtbmi.methods.numerics.design_matrix import DesignMatrix, open_directions
from rtbmi.methods.numerics.normal_equations import normal_equations
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Method

DOSE_SLOPE = Measure("dose-slope", "dose slope", "trend", in_response_units=True, further_places=further_places)


def slope_quantities(trial: Trial, method: Method, visits: range) -> list[Quantity]:
    """Return the slope at each visit in turn, and then for each average."""
    return [Quantity(time.visit, DOSE_SLOPE, None, average=time.average) for time in over_visits(trial, method, visits)]


def weights_of_arms(trial: Trial, method: Method) -> Floats:
    """Return each arm's weight cₐ = nₐ(dₐ − d̄) / Σ nₐ(dₐ − d̄)², with which the slope is Σ cₐȳₐ if there are no terms.

    They give the degrees of freedom of resampling and the effect of unequal dropout, but not the estimate.
    """
    sizes, doses = np.bincount(trial.arm), doses_of(trial, method)
    centred = doses - np.average(doses, weights=sizes)
    return np.asarray(sizes * centred / (sizes @ centred**2))


def _standard_doses(trial: Trial, method: Method) -> tuple[Floats, float]:
    """Return each subject's dose, centred and in units of the doses' range so that no digit is lost, and that range."""
    doses = doses_of(trial, method)
    width = float(np.ptp(doses))
    return (doses[trial.arm] - doses.mean()) / width, width


def analyse_slopes(data: CompletedData, with_variance: bool) -> Estimates:
    """Return θ̂ = c'(X'WX)⁻¹X'Wy in each resample and imputation, where c picks out the dose's coefficient.

    It is NaN where the other terms explain the dose, as when each site has one dose.
    """
    main, weights = data.design, data.weights
    dose, width = _standard_doses(data.trial, data.method)
    _, factors, continuous = np.split(main.matrix, [main.intercepts, main.indicators], axis=1)
    varies = np.ptp(continuous, axis=0) > 0  # within one level of a subgroup, a covariate may not
    columns = np.column_stack([np.ones(len(dose)), factors, continuous[:, varies], dose])
    design = DesignMatrix(columns, 1, main.levels)
    directions = open_directions(design, weights)
    equations = normal_equations(design, weights, directions)
    df = weights.sum(axis=0) - columns.shape[1] + directions.count  # (R,)
    df = np.where(df > 0, df, np.nan)  # A small level of a subgroup may be fitted exactly, and then has no variance.

    c = np.zeros((columns.shape[1], 1, weights.shape[1]))
    c[-1] = 1 / width
    common_slopes = data.method.model_copy(update={"interactions": False})
    over_arms = np.empty((1, 0))  # the slope is no sum of LS means
    model = Ancova(common_slopes, design, design, over_arms, equations, c, solve_contrasts(equations, c), df)
    fit = fit_contrasts(model, data, with_variance)
    return replace(fit, df=np.broadcast_to(df[:, None], fit.estimate.shape))


def fit_slopes(data: Dataset) -> Iterator[Estimate]:
    """Yield the slope in one dataset, with the variance that the key `variance` asks for and the residual df."""
    trial, method = data.trial, data.method
    visits = range(len(trial.visits))[-data.values.shape[1] :]
    responses = response(data.values, trial.baseline[:, None], method)
    dose, width = _standard_doses(trial, method)
    terms, _ = terms_with_references(trial, method)
    for time, quantity in zip(over_visits(trial, method, visits), slope_quantities(trial, method, visits), strict=True):
        fit = least_squares(responses @ time.weights[visits], np.column_stack([terms, dose]))
        yield Estimate(quantity, fit.params[-1] / width, covariance_of(fit, method)[-1, -1] / width**2, fit.df_resid)


def check_slopes(data: Dataset, estimate: Floats, variance: Floats) -> float:
    """Return the largest relative difference between these batched slopes or their SEs and the plain fit's."""
    return cross_check(data, estimate, variance, fit_slopes)
