"""From fitted imputation models to completed data: every missing value under MAR, and then each subject's strategy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.imputation.draws import ImputationFit
from rtbmi.methods.imputation.missing_values import impute_under_mar, match_baselines
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.numerics.progress import start_part
from rtbmi.methods.numerics.random_streams import Randomness, Stream, randomness_for
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import change_of, from_imputation_scale, imputing_method, number_on_model_scale
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.strategies.strategy import ArmData, Strategy
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.study import Method


def impute_block(arm: Arm, fit: ImputationFit | None, block: range, draws: bool, seed: int) -> Floats:
    """One arm of the trial itself under MAR, in one block of imputations."""
    start_part()
    if fit is None:
        return complete_arm(arm, None, 1, Randomness(None, len(block)))
    random = randomness_for(len(block) if draws else 0, seed, Stream.IMPUTATION, arm.key, block.start)
    return complete_arm(arm, _own_part(fit.parameters.select(block), arm), 1, random)


def strategy_block(plan: Plan, block: range, fits: Mapping[int, ImputationFit], mar: Sequence[Floats]) -> list[Floats]:
    """The trial itself with its strategies followed, in one block of imputations."""
    random = randomness_for(len(block) if plan.method.drawn else 0, plan.method.seed, Stream.STRATEGY, block.start)
    models = by_arm(plan, {model: fit.parameters.select(block) for model, fit in fits.items()})
    weights = np.ones((len(plan.trial.arm), 1))
    return follow_strategies(plan, models, mar, weights, random)


def by_arm(plan: Plan, models: Mapping[int, Parameters]) -> dict[int, Parameters]:
    """From `Plan.model_of` to `Arm.key`."""
    fitted = [arm for arm in plan.imputed_arms if plan.model_of(arm) in models]
    return {arm.key: _own_part(models[plan.model_of(arm)], arm) for arm in fitted}


def _own_part(model: Parameters, arm: Arm) -> Parameters:
    return model.of_arm(arm.number, coefficients=arm.design.matrix.shape[1])


def complete_arm(arm: Arm, model: Parameters | None, resamples: int, random: Randomness) -> Floats:
    """The outcome of the arm's incomplete subjects under MAR: (K, n, R, M). Without a model, missing values stay so."""
    n = arm.incomplete
    if model is None:
        known = arm.outcome[:n].T
        return np.broadcast_to(known[:, :, None, None], (*known.shape, resamples, random.imputations))
    every_column = impute_under_mar(arm.values[:n], arm.design.matrix[:n], model, random)  # (V, n, R, M)
    return np.ascontiguousarray(every_column[arm.outcome_columns])


def follow_strategies(
    plan: Plan, models: Mapping[int, Parameters], mar: Sequence[Floats], weights: Floats, random: Randomness
) -> list[Floats]:
    """Replace the MAR values in the cells of each strategy. Observed values stay.

    `mar` has each of the plan's `imputed_arms`. The result has each of its `arms`, at the analysed visits.
    Both are of incomplete subjects alone: (K, n, R, M). The result is on the scale of the plan's `trial`.
    """
    method = imputing_method(plan.method)
    analysed = slice(plan.first_visit, None)
    mar_of = {arm.key: values[analysed] for arm, values in zip(plan.imputed_arms, mar, strict=True)}

    completed = []
    for arm in plan.arms:
        y = mar_of[arm.key].copy()
        for name, cells in plan.cells[arm.number].items():
            strategy = STRATEGIES[name]
            data = plan.arm_data(arm, name, models, mar_of[arm.key], weights, random)
            imputed = _within_levels(plan, name, data, mar_of)
            np.copyto(y, imputed, where=cells[analysed, :, None, None])
            if strategy.to_baseline:
                _match_to_baselines(y, cells[analysed], data)
        if method.bounds:
            is_missing = np.isnan(arm.outcome[: arm.incomplete, analysed]).T
            if WORST in plan.cells[arm.number]:  # a composite value is defined, not drawn
                is_missing &= ~plan.cells[arm.number][WORST][analysed]
            y[is_missing] = _within_bounds(y[is_missing], method)
        completed.append(_as_analysed(plan, arm, y))
    return completed


def _as_analysed(plan: Plan, arm: Arm, y: Floats) -> Floats:
    """The arm's values on the analysis's scale, with any `delta` added to its imputed responses at the endpoint."""
    trial, method, rows = plan.trial, plan.method, arm.rows[: arm.incomplete]
    if method.only_imputes_on_logs:
        observed = trial.outcome[rows, plan.first_visit :].T[:, :, None, None]  # exp(log(x)) is not quite x
        y = np.where(np.isnan(observed), from_imputation_scale(y, method), observed)
    for name, delta in method.delta.items():
        if trial.arm_named(name) == arm.number:
            shift = change_of(delta, trial.baseline[rows], method) * plan.delta_endpoints[rows]
            y[-1] += shift[:, None, None]
    return y


def _within_levels(plan: Plan, name: str, data: ArmData, mar_of: Mapping[int, Floats]) -> Floats:
    """In a subgroup's analysis, μ̂ is each level's own, and so is the mean that it returns to.

    That is the level's baseline mean, or else X̄ + μ̂(reference, level) − μ̂(reference). The second keeps the regression
    to the mean that untreated subjects of the level show. A return to one mean for all would invent an interaction.
    """
    imputed = _impute(plan, name, data, mar_of)
    if not (plan.subgroup and STRATEGIES[name].returns_to_mean):
        return imputed
    level_of_incomplete = plan.subgroup.values[data.arm.rows[: data.arm.incomplete]]
    for level in np.unique(level_of_incomplete):
        in_level = plan.subgroup.values == level
        level_data = replace(data, weights=data.weights * in_level[:, None])
        with np.errstate(divide="ignore", invalid="ignore"):
            of_level = _impute(plan, name, level_data, mar_of)
            if plan.returns_like_reference:
                target = data.baseline_mean + _lender_mean(plan, level_data, mar_of) - _lender_mean(plan, data, mar_of)
                # A level that the lender's arm lacks returns to its own baseline mean.
                of_level = of_level + np.nan_to_num(target - level_data.baseline_mean)
        # A level too small to have a mean or SD is not reported, and keeps the whole arm's.
        is_own = (level_of_incomplete == level)[:, None, None] & np.isfinite(of_level)
        imputed = np.where(is_own, of_level, imputed)
    return imputed


def _lender_mean(plan: Plan, data: ArmData, mar_of: Mapping[int, Floats]) -> Floats:
    """The lending arm's mean under MAR, with the weights of `data`: (K, 1, R, M)."""
    lender = plan.lender_under_mar
    return replace(data, arm=lender, mar=mar_of[lender.key]).mar_mean


def _impute(plan: Plan, name: str, data: ArmData, mar_of: Mapping[int, Floats]) -> Floats:
    if not plan.starts_on_treatment(data.arm, name):
        return STRATEGIES[name].impute(data)
    on_treatment = plan.on_treatment[data.arm.number]
    return _impute_on_treatment(STRATEGIES[name], data, on_treatment, mar_of[on_treatment.key])


def _impute_on_treatment(strategy: Strategy, data: ArmData, on_treatment: Arm, mar: Floats) -> Floats:
    """The strategy's values for the subjects of `data`, from their arm as completed without its post-event values."""
    imputed = strategy.impute(replace(data, arm=on_treatment, mar=mar))
    # That arm has more incomplete subjects, in another order.
    position_there = np.empty(len(data.trial.arm), np.intp)
    position_there[on_treatment.rows] = np.arange(len(on_treatment.rows))
    subjects = data.arm.rows[: data.arm.incomplete]
    return imputed[:, position_there[subjects]]


def _within_bounds(values: Floats, method: Method) -> Floats:
    if not method.bounds:
        return values
    lowest, highest = (number_on_model_scale(bound, method) for bound in method.bounds)
    return values.clip(lowest, highest)


def _match_to_baselines(y: Floats, cells: Flags, data: ArmData) -> None:
    """In place, if predictive mean matching is asked for. Any bounds come first."""
    method, rng = data.method, data.random.rng
    if method.pmm_donors and rng:
        imputed = _within_bounds(y[cells], method)
        y[cells] = match_baselines(imputed, data.trial.baseline, data.target_weights, method.pmm_donors, rng)
