"""These rules decide when an imputation model gets a ridge prior (Schafer 1997, section 5.2.3).

With many visits and scattered gaps, few subjects have every visit. A regression can pass through those few exactly,
so the likelihood has no maximum, although each pair of visits is well observed.
See docs/specification.md, "The ridge prior".
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from rtbmi.methods.imputation.em import Sample
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.numerics.design_matrix import coefficients
from rtbmi.methods.trial import Ints

PRIOR_SUBJECTS = 4.0  # the prior's weight. Stored runs depend on it
FEWEST_PAIR_DF = 5  # subjects, beyond the design's coefficients, for two visits to count as well observed together


def with_ridge_if_needed(sample: Sample) -> Sample:
    """Return the sample with the prior if gaps leave it without a maximum-likelihood fit, and otherwise as it is."""
    if not few_have_every_visit(sample) or not _pairs_are_well_observed(sample):
        return sample
    enough_at_each_visit = (sample.observed.sum(axis=0) >= subjects_needed(sample)).all()
    if enough_at_each_visit and sample.maximum_likelihood.exists:
        return sample
    return replace(sample, ridge=PRIOR_SUBJECTS)


def with_ridge_for_resamples(sample: Sample) -> Sample:
    """Return a sample whose resamples had no fit, with the prior if gaps are the main reason, or else with none."""
    have_every_visit = sample.observed.all(axis=1).sum()
    have_the_last = sample.observed[:, -1].sum()
    mostly_gaps = 2 * have_every_visit <= have_the_last
    is_needed = mostly_gaps and few_have_every_visit(sample) and _pairs_are_well_observed(sample)
    return replace(sample, ridge=PRIOR_SUBJECTS if is_needed else 0.0)


def subjects_needed(sample: Sample) -> Ints:
    """Return how many observed values each column's regression needs without a prior, which is p_v + 3, as (V,)."""
    earlier_columns = np.arange(sample.values.shape[1])
    return coefficients(sample.design, sample.observed) + earlier_columns + FEWEST_DF


def few_have_every_visit(sample: Sample) -> bool:
    """Return whether there are gaps, and fewer than plenty of the subjects have every visit."""
    return bool(sample.observed.all(axis=1).sum() < plenty_with_every_visit(sample) and find_gaps(sample.values))


def plenty_with_every_visit(sample: Sample) -> int:
    """Return twice the subjects that the last regression needs, since a bootstrap resample leaves out over a third."""
    last_regression = sample.design.matrix.shape[1] + sample.values.shape[1] - 1  # its coefficients
    return int(2 * (last_regression + FEWEST_DF))


def _pairs_are_well_observed(sample: Sample) -> bool:
    """Return whether each pair of visits is observed together often enough, and is not collinear.

    A prior must not hide a visit that is barely observed, or one that repeats another.
    """
    centred = sample.design.matrix - sample.design.matrix.mean(axis=0)
    design = np.column_stack([np.ones(len(centred)), centred])
    observed = sample.observed
    for pair in combinations(range(sample.values.shape[1]), 2):
        both = observed[:, pair].all(axis=1)
        if both.sum() <= FEWEST_PAIR_DF:
            return False
        x, y = design[both], sample.values[both][:, pair]
        y = y - y[0]  # a constant visit becomes exactly 0
        slopes, _, rank, _ = np.linalg.lstsq(x, y)
        length = np.maximum(np.linalg.norm(y, axis=0), 1e-300)
        residuals = (y - x @ slopes) / length  # (subjects, 2)
        are_collinear = np.linalg.svd(residuals, compute_uv=False).min() < 1e-5
        if both.sum() - rank < FEWEST_PAIR_DF or are_collinear:
            return False
    return True
