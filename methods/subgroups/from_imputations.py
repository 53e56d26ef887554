"""A subgroup's own `analyse` and `pool`. The steps before them are those of any analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods.analyse import ByImputation, estimate_in_trial, joined
from rtbmi.methods.estimators.ancova import responses_by_arm, whole_datasets
from rtbmi.methods.estimators.ancova_model import set_up
from rtbmi.methods.estimators.ancova_variance import covariance_matrix
from rtbmi.methods.imputation.draws import Fit
from rtbmi.methods.inference.fallback import MOST_FAILED
from rtbmi.methods.inference.inferences import Inferences, infer, primary_inference
from rtbmi.methods.inference.resampling import Replicates
from rtbmi.methods.plan import Plan
from rtbmi.methods.subgroups.findings import about_imputation, about_return
from rtbmi.methods.subgroups.interaction import (
    NO_TEST,
    Test,
    chi_square_test,
    d1_test,
    hotelling_test,
    interaction_contrasts,
)
from rtbmi.methods.subgroups.subgroup_plan import cell_counts, large_enough
from rtbmi.methods.subgroups.subgroup_result import SubgroupResult, not_analysed, subgroup_result
from rtbmi.methods.trial import Floats, Term
from rtbmi.schemas.findings import InputError


@dataclass(frozen=True)
class SubgroupBlock:
    by_imputation: ByImputation
    covariance: Floats  # (Q, Q) within a completed dataset, summed over the block


def analyse_subgroup(plan: Plan, block: range, completed: Sequence[Floats]) -> SubgroupBlock:
    data = plan.completed_data(completed)
    model = set_up(plan.trial, plan.method, plan.design, plan.subgroup, data.weights)
    endpoints = (y.squeeze(axis=1) for y in whole_datasets(responses_by_arm(data)))  # each (n, m)
    covariance = np.sum([covariance_matrix(model, y) * y.shape[1] for y in endpoints], axis=0)
    return SubgroupBlock(estimate_in_trial(plan, data), covariance)


def pool_subgroup(
    plan: Plan, fits: Mapping[int, Fit], blocks: Sequence[SubgroupBlock], resampled: Mapping[str, Sequence[Replicates]]
) -> SubgroupResult:
    assert plan.subgroup
    by_imputation = joined([block.by_imputation for block in blocks])
    try:
        inferences = infer(plan, by_imputation, resampled)
    except InputError as error:
        return not_analysed(plan, error.findings)

    within = np.sum([block.covariance for block in blocks], axis=0) / by_imputation.estimate.shape[1]
    tests = {
        inference: _interaction(plan, plan.subgroup, inference, by_imputation, within, inferences)
        for inference in inferences.pooled
    }
    primary = primary_inference(plan, list(inferences.pooled))
    findings = [*about_imputation(plan, inferences, primary), *about_return(plan, plan.subgroup)]
    return subgroup_result(plan, inferences, primary, tests, findings)


def _interaction(
    plan: Plan, subgroup: Term, inference: str, by_imputation: ByImputation, within: Floats, inferences: Inferences
) -> Test:
    contrasts = interaction_contrasts(plan, subgroup, inference)
    if not len(contrasts):
        return NO_TEST
    used = contrasts.any(axis=0)  # the others may be NaN
    contrasts = contrasts[:, used]
    theta = contrasts @ by_imputation.estimate[used]  # (k, M)
    imputations = theta.shape[1]
    between = _covariance(theta)

    if inference == "rubin":
        of_contrasts = contrasts @ within[np.ix_(used, used)] @ contrasts.T
        return d1_test(theta.mean(axis=1), of_contrasts, between, imputations, float(plan.ancova_design.residual_df))

    replicates = contrasts @ inferences.resampled[inference].replicates.estimates[used]  # (k, R)
    exists = np.isfinite(replicates).all(axis=0)
    if (~exists).mean() > MOST_FAILED[inference]:
        return NO_TEST
    covariance = _covariance(replicates[:, exists])
    if inference == "jackknife":
        n = replicates.shape[1]
        covariance = covariance * (n - 1) ** 2 / n
        if plan.method.interval == "expanded-t":
            return chi_square_test(theta.mean(axis=1), covariance + between / imputations)

    # The covariance rests on only so many subjects and random resamples, for which χ² would reject too often.
    _, observed = cell_counts(plan, subgroup)
    of_subjects = (observed - 1)[large_enough(plan, subgroup, inference)].sum()
    of_resamples = np.inf if inference == "jackknife" else max(exists.sum() - 1, 1)
    df = float(1 / (1 / of_resamples + 1 / of_subjects))
    return hotelling_test(theta.mean(axis=1), covariance + between / imputations, df)


def _covariance(rows: Floats) -> Floats:
    """(k, k), from (k, m). It is 0 for one column."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred @ centred.T / max(rows.shape[1] - 1, 1))
