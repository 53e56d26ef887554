"""The steps from a fitted imputation model to estimates, for one block of imputations or of resamples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.estimators import ancova
from rtbmi.methods.estimators.cross_check import cross_check
from rtbmi.methods.estimators.responder import analyse_responders
from rtbmi.methods.imputation.draws import Fit
from rtbmi.methods.imputation.matching import match_baselines
from rtbmi.methods.imputation.missing_values import Parameters, impute
from rtbmi.methods.numerics.random_streams import Chance, Stream, chance_for
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies.arm_data import Case
from rtbmi.methods.strategies.registry import STRATEGIES, Strategy
from rtbmi.methods.trial import Floats

KEPT_ENDPOINTS = 200
ALL, ENDPOINT = slice(None), slice(-1, None)


@dataclass(frozen=True)
class Analysed:
    """One block of imputations."""

    estimates: Floats  # (Q, M)
    variances: Floats  # (Q, M)
    endpoint_mean: Floats  # (n,)
    endpoint_variance: Floats  # (n,) with M as its divisor
    endpoints: Floats  # (n, m); m is 0 after the first block
    cross_check: float


def complete_arm(arm: Arm, model: Parameters | None, resamples: int, chance: Chance) -> Floats:
    """The arm's incomplete subjects under MAR: (K, n, R, M). Without a model, missing values stay so."""
    n = arm.incomplete
    if model is None:
        known = arm.outcome[:n].T
        return np.broadcast_to(known[:, :, None, None], (*known.shape, resamples, chance.imputations))
    return np.ascontiguousarray(impute(arm.values[:n], arm.design.matrix[:n], model, chance)[arm.outcome_columns])


def by_arm(plan: Plan, models: Mapping[int, Parameters]) -> dict[int, Parameters]:
    """By `Arm.key`."""
    fitted = (arm for arm in plan.imputed_arms if plan.model_of(arm) in models)
    return {arm.key: models[plan.model_of(arm)].of_arm(arm.number, arm.design.matrix.shape[1]) for arm in fitted}


def _from_on_treatment(strategy: Strategy, case: Case, treated: Arm, mar: Floats) -> Floats:
    """The strategy's values for the case's subjects, from their arm as completed without its post-event values."""
    imputed = strategy.impute(replace(case, arm=treated, mar=mar))
    position = np.empty(len(case.trial.arm), np.intp)
    position[treated.rows] = np.arange(len(treated.rows))
    return imputed[:, position[case.arm.rows[: case.arm.incomplete]]]


def follow_strategies(
    plan: Plan, models: Mapping[int, Parameters], mar: Sequence[Floats], weights: Floats, chance: Chance
) -> list[Floats]:
    """Replace the MAR values after each subject's last observed visit. Gaps and observed values stay.

    `mar` has each of the plan's `imputed_arms`.
    """
    method, reference, first, completed = plan.method, plan.arms[plan.trial.reference], plan.first_visit, []
    mar_of = {arm.key: values[first:] for arm, values in zip(plan.imputed_arms, mar, strict=True)}
    for arm, strategies in zip(plan.arms, plan.cells, strict=True):
        y = mar_of[arm.key].copy()
        for name, cells in strategies.items():
            case = Case(plan.trial, method, arm, reference, models, cells, mar_of[arm.key], weights, chance)
            if plan.starts_on_treatment(arm, name):
                treated = plan.on_treatment[arm.number]
                imputed = _from_on_treatment(STRATEGIES[name], case, treated, mar_of[treated.key])
            else:
                imputed = STRATEGIES[name].impute(case)
            np.copyto(y, imputed, where=cells[first:, :, None, None])
            if method.pmm_donors and chance.rng and STRATEGIES[name].to_baseline:
                imputed = y[cells[first:]].clip(*method.bounds or (None, None))
                y[cells[first:]] = match_baselines(
                    imputed, plan.trial.baseline, case.target_weights, method.pmm_donors, chance.rng
                )
        if method.bounds:
            missing = np.isnan(arm.outcome[: arm.incomplete, first:]).T
            y[missing] = y[missing].clip(*method.bounds)
        completed.append(y)
    return completed


def impute_block(arm: Arm, fit: Fit | None, block: range, draw: bool, seed: int) -> Floats:
    if fit is None:
        return complete_arm(arm, None, 1, Chance(None, len(block)))
    chance = chance_for(len(block) * draw, seed, Stream.IMPUTATION, arm.key, block.start)
    return complete_arm(arm, fit.parameters.select(block).of_arm(arm.number, arm.design.matrix.shape[1]), 1, chance)


def strategy_block(plan: Plan, block: range, fits: Mapping[int, Fit], mar: Sequence[Floats]) -> list[Floats]:
    chance = chance_for(len(block) * bool(plan.method.drawn), plan.method.seed, Stream.STRATEGY, block.start)
    models = by_arm(plan, {model: fit.parameters.select(block) for model, fit in fits.items()})
    return follow_strategies(plan, models, mar, np.ones((len(plan.trial.arm), 1)), chance)


def whole_datasets(plan: Plan, completed: Sequence[Floats], visits: slice, imputations: slice) -> Floats:
    """Every subject, in the trial's order: (n, K, R, M)."""
    parts = [y[visits, :, :, imputations] for y in completed]
    data = np.tile(plan.trial.outcome[:, visits, None, None], parts[0].shape[2:])
    for arm, part in zip(plan.arms, parts, strict=True):
        data[arm.rows[: arm.incomplete]] = part.swapaxes(0, 1)
    return data


def estimate(plan: Plan, completed: Sequence[Floats], weights: Floats, variances: bool = False) -> Floats:
    """Every quantity in each resample and imputation, (1, Q, R, M); with its variance as a second row, if asked."""
    model = ancova.set_up(plan.trial, plan.design, plan.method.lsmeans, weights)
    xy = ancova.moments(model, plan.arms, completed)
    rows = [ancova.estimate(model, xy), *([ancova.variance(model, plan.arms, completed, xy)] if variances else [])]
    found = np.array(rows).reshape(len(rows), -1, *xy.shape[2:])
    if not plan.method.responder:
        return found
    endpoints = whole_datasets(plan, completed, ENDPOINT, ALL)[:, 0]
    binary = analyse_responders(plan.trial, plan.design, plan.method.responder, endpoints, weights)
    return np.concatenate([found, binary[: len(rows)]], axis=1)


def analyse_block(plan: Plan, block: range, completed: Sequence[Floats]) -> Analysed:
    trial = plan.trial
    found = estimate(plan, completed, np.ones((len(trial.arm), 1)), variances=True)[:, :, 0]

    difference = 0.0
    if block.start == 0:
        # The block's last dataset, because the first is a special case in `ancova.variance`.
        dataset = whole_datasets(plan, completed, ALL, slice(-1, None))[:, :, 0, 0]
        ours = found[:, : len(trial.visits) * (2 * len(trial.arms) - 1), -1].reshape(2, len(trial.visits), -1)
        difference = cross_check(trial, plan.method, dataset, *ours)

    mean, spread = trial.outcome[:, -1].copy(), np.zeros(len(trial.arm))
    for arm, y in zip(plan.arms, completed, strict=True):
        imputed = np.flatnonzero(np.isnan(arm.outcome[:, -1]))
        mean[arm.rows[imputed]], spread[arm.rows[imputed]] = (y[-1, imputed, 0].mean(1), y[-1, imputed, 0].var(1))
    kept = slice(0 if block.start else KEPT_ENDPOINTS)
    endpoints = whole_datasets(plan, completed, ENDPOINT, kept)[:, 0, 0]
    return Analysed(found[0].copy(), found[1].copy(), mean, spread, endpoints, difference)
