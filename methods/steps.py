"""The steps from a fitted imputation model to estimates, for one block of imputations or of resamples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbmi.methods import ancova
from rtbmi.methods.arms import Arm
from rtbmi.methods.case import Case
from rtbmi.methods.chance import Chance, Stream, chance_for
from rtbmi.methods.cross_check import cross_check
from rtbmi.methods.draws import Fit
from rtbmi.methods.impute import Parameters, impute
from rtbmi.methods.plan import Plan
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.methods.trial import Floats, dropped_out

KEPT_ENDPOINTS = 200


@dataclass(frozen=True)
class Analysed:
    """One block of imputations."""

    estimates: Floats  # (Q, M)
    variances: Floats  # (Q, M)
    endpoint_mean: Floats  # (n,)
    endpoint_variance: Floats  # (n,) with M as its divisor
    endpoints: Floats  # (n, m); m is 0 after the first block
    cross_check: float


def complete_arm(arm: Arm, parameters: Parameters | None, resamples: int, chance: Chance) -> Floats:
    """The arm's incomplete subjects under MAR: (K, n, R, M)."""
    values = arm.outcome[: arm.incomplete]
    if parameters is None:
        return np.broadcast_to(values.T[:, :, None, None], (*values.T.shape, resamples, chance.imputations))
    return impute(values, arm.design.matrix[: arm.incomplete], parameters, chance)


def follow_strategy(plan: Plan, mar: Sequence[Floats], weights: Floats, chance: Chance) -> list[Floats]:
    """Replace the MAR values after each subject's last observed visit. Gaps and observed values stay."""
    completed = []
    for arm, values in zip(plan.arms, mar, strict=True):
        cells = dropped_out(arm.outcome[: arm.incomplete]).T[:, :, None, None]
        case = Case(plan.trial, plan.method, arm, values, weights, chance)
        completed.append(values.copy())
        np.copyto(completed[-1], STRATEGIES[plan.method.strategy].impute(case), where=cells)
    return completed


def impute_block(arm: Arm, fit: Fit | None, block: range, draw: bool, seed: int) -> Floats:
    chance = chance_for(len(block) * draw, seed, Stream.IMPUTATION, arm.number, block.start)
    return complete_arm(arm, fit.parameters.select(block) if fit else None, 1, chance)


def strategy_block(plan: Plan, block: range, mar: Sequence[Floats]) -> list[Floats]:
    chance = chance_for(len(block) * bool(plan.method.drawn), plan.method.seed, Stream.STRATEGY, block.start)
    return follow_strategy(plan, mar, np.ones((len(plan.trial.arm), 1)), chance)


def whole_datasets(plan: Plan, completed: Sequence[Floats], visits: slice, imputations: slice) -> Floats:
    """Every subject, in the trial's order: (n, K, M)."""
    parts = [y[visits, :, 0, imputations] for y in completed]
    data = plan.trial.outcome[:, visits, None].repeat(parts[0].shape[-1], axis=2)
    for arm, part in zip(plan.arms, parts, strict=True):
        data[arm.rows[: arm.incomplete]] = part.swapaxes(0, 1)
    return data


def estimate(plan: Plan, completed: Sequence[Floats], weights: Floats) -> Floats:
    """In each resample and imputation: (Q, R, M)."""
    model = ancova.set_up(plan.trial, plan.design, plan.method.lsmeans, weights)
    estimates = ancova.estimate(model, ancova.moments(model, plan.arms, completed))
    return estimates.reshape(-1, *estimates.shape[2:])


def analyse_block(plan: Plan, block: range, completed: Sequence[Floats]) -> Analysed:
    trial, lsmeans = plan.trial, plan.method.lsmeans
    model = ancova.set_up(trial, plan.design, lsmeans, np.ones((len(trial.arm), 1)))
    xy = ancova.moments(model, plan.arms, completed)
    estimates = ancova.estimate(model, xy)[:, :, 0]
    variances = ancova.variance(model, plan.arms, completed, xy)[:, :, 0]

    difference = 0.0
    if block.start == 0:
        # The block's last dataset, because the first is a special case in `ancova.variance`.
        dataset = whole_datasets(plan, completed, slice(None), slice(-1, None))[:, :, 0]
        difference = cross_check(trial, lsmeans, dataset, estimates[..., -1], variances[..., -1])

    mean, spread = trial.outcome[:, -1].copy(), np.zeros(len(trial.arm))
    for arm, y in zip(plan.arms, completed, strict=True):
        imputed = np.flatnonzero(np.isnan(arm.outcome[:, -1]))
        mean[arm.rows[imputed]], spread[arm.rows[imputed]] = (y[-1, imputed, 0].mean(1), y[-1, imputed, 0].var(1))
    kept = slice(0 if block.start else KEPT_ENDPOINTS)
    endpoints = whole_datasets(plan, completed, slice(-1, None), kept)[:, 0]
    shape = (-1, len(block))
    return Analysed(estimates.reshape(shape), variances.reshape(shape), mean, spread, endpoints, difference)
