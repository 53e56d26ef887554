"""From blocks of imputations and chunks of resamples to the result of an analysis."""

from collections.abc import Mapping, Sequence

import numpy as np

from rtbmi.methods.analyse import AnalysedBlock, joined
from rtbmi.methods.diagnostics.distributions import about_coarse_scale
from rtbmi.methods.diagnostics.dropout import dropout_shifts
from rtbmi.methods.diagnostics.estimates import about_empty_rows
from rtbmi.methods.diagnostics.findings import about_analysis, fewest_of_a_level, too_narrow, unseen_levels
from rtbmi.methods.imputation.draws import ImputationFit
from rtbmi.methods.inference.inferences import infer, primary_inference
from rtbmi.methods.inference.resampling import Replicates
from rtbmi.methods.inference.results_table import tabulate
from rtbmi.methods.inference.tipping import tipping_tables
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Diagnostics, ModelFit, Result
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Floats


def pool_analysis(
    plan: Plan,
    fits: Mapping[int, ImputationFit],
    blocks: Sequence[AnalysedBlock],
    resampled: Mapping[str, Sequence[Replicates]],
) -> Result:
    by_imputation = joined([block.by_imputation for block in blocks])
    inferences = infer(plan, by_imputation, resampled)
    primary = primary_inference(plan, list(inferences.pooled))
    endpoint_mean, endpoint_sd = _endpoint_moments(plan, blocks)
    first_block = blocks[0]

    diagnostics = Diagnostics(
        models=_model_reports(plan, fits),
        unseen_levels=unseen_levels(plan),
        resampling=tuple(attempt.report for attempt in inferences.resampled.values()),
        cross_check=first_block.cross_check,
        shortfalls=plan.shortfalls,
        primary=primary,
        inference_listed=plan.method.inference_listed,
        abandoned=inferences.abandoned,
        too_narrow=too_narrow(plan, inferences),
        fewest_of_a_level=fewest_of_a_level(plan),
    )
    tipping = None
    if plan.method.tipping:
        response_mean = np.average([block.response_mean for block in blocks], axis=0, weights=_sizes(blocks))
        tipping = tipping_tables(plan, by_imputation, response_mean, inferences, primary)
    table, shifts = tabulate(plan, inferences, primary), dropout_shifts(plan, inferences, primary)
    findings = (
        *about_analysis(plan, diagnostics, inferences, shifts),
        *about_coarse_scale(plan, first_block.endpoints, inferences.pooled[primary].se),
        *about_empty_rows(plan.method, table),
    )
    return Result(
        table=table,
        diagnostics=diagnostics,
        imputed_mean=endpoint_mean,
        imputed_sd=endpoint_sd,
        endpoints=first_block.endpoints,
        strategy=plan.strategy,
        imputed_by=plan.imputed_by,
        findings=findings,
        tipping=tipping,
        imputed_totals=np.average([block.imputed_totals for block in blocks], axis=0, weights=_sizes(blocks)),
        dropout_shifts=shifts,
    )


def _model_reports(plan: Plan, fits: Mapping[int, ImputationFit]) -> tuple[ModelFit, ...]:
    """As results list the arms, and those on treatment last. A common model is there once."""
    arms = sorted(plan.imputed_arms, key=lambda arm: (arm.on_treatment, plan.trial.arm_order.index(arm.number)))
    reports = [fits[plan.model_of(arm)].report for arm in arms if plan.model_of(arm) in fits]
    return tuple(dict.fromkeys(reports))


def _sizes(blocks: Sequence[AnalysedBlock]) -> Floats:
    return np.array([block.by_imputation.estimate.shape[1] for block in blocks])


def _endpoint_moments(plan: Plan, blocks: Sequence[AnalysedBlock]) -> tuple[Floats, Floats]:
    """Each subject's mean and SD over all the imputations, (n,)."""
    sizes = _sizes(blocks)
    block_means = np.array([block.endpoint_mean for block in blocks])  # (blocks, n)
    within_blocks = np.array([block.endpoint_variance for block in blocks])

    mean = sizes @ block_means / sizes.sum()
    between_blocks = (block_means - mean) ** 2
    squares = sizes @ (within_blocks + between_blocks)
    sd = np.sqrt(squares / (sizes.sum() - 1)) if plan.method.drawn else np.nan

    observed = as_recorded(plan.trial.outcome[:, -1], plan.method)
    is_imputed = np.isnan(observed)
    return np.where(is_imputed, mean, observed), np.where(is_imputed, sd, 0.0)
