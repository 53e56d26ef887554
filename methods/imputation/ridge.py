"""When an imputation model gets a ridge prior (Schafer 1997, section 5.2.3).

With many visits and scattered gaps, few subjects have every visit. A regression can pass through those few exactly,
so the likelihood has no maximum, although each pair of visits is well observed.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from rtbmi.methods.imputation.draws import Sample, fit_model
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.numerics.design_matrix import coefficients
from rtbmi.methods.trial import Ints

PRIOR_SUBJECTS = 4.0  # the prior's weight. Stored runs depend on it
FEWEST_PAIR_DF = 5  # subjects, beyond the design's coefficients, for two visits to count as well observed together


def with_ridge_if_needed(sample: Sample) -> Sample:
    """The sample as it is, unless it has no maximum-likelihood fit and gaps are the reason."""
    if not few_have_every_visit(sample) or not _pairs_are_well_observed(sample):
        return sample
    enough_at_each_visit = ((~np.isnan(sample.values)).sum(axis=0) >= subjects_needed(sample)).all()
    if enough_at_each_visit and np.isfinite(fit_model(sample, 0, 0).parameters.sigma).all():
        return sample
    return replace(sample, ridge=PRIOR_SUBJECTS)


def with_ridge_for_resamples(sample: Sample) -> Sample:
    """For a sample that has a fit, but so narrowly that its resamples have none. Gaps must be the main reason."""
    observed = ~np.isnan(sample.values)
    mostly_gaps = 2 * observed.all(axis=1).sum() <= observed[:, -1].sum()
    if mostly_gaps and few_have_every_visit(sample) and _pairs_are_well_observed(sample):
        return replace(sample, ridge=PRIOR_SUBJECTS)
    return sample


def subjects_needed(sample: Sample) -> Ints:
    """By each column's regression, without a prior: (V,)."""
    earlier_columns = np.arange(sample.values.shape[1])
    return coefficients(sample.design, ~np.isnan(sample.values)) + earlier_columns + FEWEST_DF


def few_have_every_visit(sample: Sample) -> bool:
    """Twice the bare minimum is still few, since a bootstrap resample leaves out over a third of them."""
    complete = (~np.isnan(sample.values)).all(axis=1).sum()
    last_regression = sample.design.matrix.shape[1] + sample.values.shape[1] - 1
    return bool(complete < 2 * (last_regression + FEWEST_DF) and find_gaps(sample.values))


def _pairs_are_well_observed(sample: Sample) -> bool:
    """A prior must not hide a visit that is barely observed, or that repeats another."""
    x = sample.design.matrix - sample.design.matrix.mean(axis=0)
    x = np.column_stack([np.ones(len(x)), x])
    for pair in combinations(range(sample.values.shape[1]), 2):
        both = ~np.isnan(sample.values[:, pair]).any(axis=1)
        if both.sum() <= FEWEST_PAIR_DF:
            return False
        y = sample.values[both][:, pair]
        y = y - y[0]
        slopes, _, rank, _ = np.linalg.lstsq(x[both], y)
        residuals = (y - x[both] @ slopes) / np.maximum(np.linalg.norm(y, axis=0), 1e-300)
        if both.sum() - rank < FEWEST_PAIR_DF or np.linalg.svd(residuals, compute_uv=False)[-1] < 1e-5:
            return False
    return True
