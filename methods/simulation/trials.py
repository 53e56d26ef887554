"""Simulated trials, each analysed by the same steps as a real one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.methods.impute import estimate
from rtbmi.methods.inference.conclusions import null_value
from rtbmi.methods.inference.fallback import resample_all
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import Plan, make_plan
from rtbmi.methods.pool import pool_all
from rtbmi.methods.strategies.assignment import discard_post_event
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Events, Flags, Floats, Texts, Trial
from rtbmi.schemas.design import ArmDesign, Candidate, Design
from rtbmi.schemas.findings import InputError

LARGE = 400_000  # subjects in each arm of the trial that gives true values


@dataclass(frozen=True)
class Scenario:
    arms: tuple[ArmDesign, ...]
    reference: int
    analyses: tuple[Candidate, ...]
    seed: int
    stream: int


@dataclass(frozen=True)
class Outcomes:
    """One analysis of T trials, at the endpoint. A trial in which it failed is NaN."""

    estimate: Floats  # (T, Q)
    se: Floats  # (T, inferences, Q)
    half_width: Floats  # (T, inferences, Q)
    endpoint: Floats  # (T, 3, A): each arm's missing share, and the mean and SD of its completed endpoint


def scenario_of(design: Design) -> Scenario:
    return Scenario(design.arm, design.reference, design.analysis, design.simulation.seed, 0)


def _draw_arm(arm: ArmDesign, n: int, rng: np.random.Generator) -> tuple[Floats, Flags, Texts]:
    """Baseline and visits, which of those visits are observed off treatment, and each subject's reason."""
    dropout = arm.dropout
    y = arm.means + rng.standard_normal((n, len(arm.means))) @ np.linalg.cholesky(arm.covariance_matrix).T
    leaves = rng.random((n, len(arm.means) - 1)) < expit(dropout.alpha0 + dropout.alpha1 * y[:, :-1])
    off, (attends, cause) = np.logical_or.accumulate(leaves, axis=1), rng.random((2, n))
    late = off & (attends < dropout.retrieved)[:, None]
    y[:, 1:] += late * np.subtract(dropout.means or arm.means, arm.means)[1:]
    y[:, 1:][off & ~late] = np.nan
    shares = np.cumsum(list(dropout.reasons.values()))
    return y, late, np.where(off[:, -1], np.array(list(dropout.reasons))[shares.searchsorted(cause * shares[-1])], "")


def draw_trial(scenario: Scenario, rng: np.random.Generator, size: int = 0) -> Trial:
    values, late, reasons = zip(*(_draw_arm(arm, size or arm.size, rng) for arm in scenario.arms), strict=True)
    data, post_event, numbers = np.vstack(values), np.vstack(late), tuple(range(len(values)))
    return Trial(
        subjects=(),
        arms=tuple(arm.name for arm in scenario.arms),
        reference=scenario.reference,
        arm_order=numbers,
        visits=tuple(str(k) for k in range(1, data.shape[1])),
        arm=np.repeat(numbers, [len(y) for y in values]),
        baseline=data[:, 0].copy(),
        outcome=data[:, 1:].copy(),
        events=Events(np.concatenate(reasons), post_event, post_event[:, -1]),
    )


def endpoint_plan(trial: Trial, analysis: Candidate) -> Plan:
    if analysis.events and analysis.events.after == "discard":
        trial = discard_post_event(trial)
    return make_plan(trial, analysis, first_visit=len(trial.visits) - 1)


def _analyse_imputations(plan: Plan) -> tuple[Floats, Floats]:
    """Estimates and variances (2, Q, M), and each arm's missing share and completed mean and SD (3, A)."""
    fits, found, moments = fit_models(plan), [], []
    for block in plan.imputation_blocks:
        completed = complete_block(plan, fits, block)
        found.append(estimate(plan, completed, np.ones((len(plan.trial.arm), 1)), variances=True)[:, :, 0])
        for arm, y in zip(plan.arms, completed, strict=True) if not block.start else ():
            # Over all the imputations together, which is how the paper's SDs come out.
            n, imputed, observed = len(arm.rows), y[-1, :, 0], arm.outcome[arm.incomplete :, -1]
            mean = (imputed.sum() / len(block) + observed.sum()) / n
            square = (np.vdot(imputed, imputed) / len(block) + observed @ observed) / n
            moments.append([np.isnan(arm.outcome[:, -1]).sum() / n, mean, np.sqrt(square - mean**2)])
    return np.concatenate(found, axis=-1), np.array(moments).T


def analyse_trial(plan: Plan) -> tuple[Floats, Floats, Floats, Floats]:
    """One row of `Outcomes`."""
    method = plan.method
    found, moments = _analyse_imputations(plan)
    resampled = {str(kind): resample_all(plan, kind) for kind in method.inference if kind != "rubin"}
    try:
        if plan.shortfalls and not (method.events and method.events.fallback):
            raise InputError([])
        pooled = pool_all(plan, found[0], found[1], resampled)
    except InputError:
        failed = np.full((len(method.inference), len(plan.quantities)), np.nan)
        return failed[0], failed, failed, moments
    # Where the default bootstrap cannot be fitted, what a real analysis would use instead stands in its place.
    stand_in = pooled.pooled[next(iter(pooled.resampled), "rubin")]
    intervals = [pooled.pooled.get(inference, stand_in) for inference in method.inference]
    se = np.array([each.se for each in intervals])
    half_width = np.array([each.half_width(method.alpha) for each in intervals])
    return pooled.estimate, se, half_width, moments


def simulate_trials(scenario: Scenario, replicates: range) -> list[Outcomes]:
    """For each analysis. All see the same trials, and trial t is the same however many there are."""
    found: list[list[tuple[Floats, ...]]] = [[] for _ in scenario.analyses]
    for replicate in replicates:
        rng = generator(scenario.seed, Stream.SIMULATED_TRIAL, scenario.stream, replicate)
        trial, seed = draw_trial(scenario, rng), int(rng.integers(2**63))
        for analysis, rows in zip(scenario.analyses, found, strict=True):
            rows.append(analyse_trial(endpoint_plan(trial, analysis.model_copy(update={"seed": seed}))))
    return [Outcomes(*map(np.array, zip(*rows, strict=True))) for rows in found]


def true_values(scenario: Scenario) -> list[Floats]:
    """What each analysis aims at, for each quantity at the endpoint.

    Under MAR it is μy − μx, and for a return to baseline π(μy − μx), the paper's equation 8. For the others it
    is their own limit in a very large trial.
    """
    large = draw_trial(scenario, generator(scenario.seed, Stream.LARGE_TRIAL, scenario.stream), LARGE)
    change = np.array([arm.means[-1] - arm.means[0] for arm in scenario.arms])
    staying = np.bincount(large.arm, ~np.isnan(large.outcome[:, -1])) / LARGE
    truths = []
    for analysis in scenario.analyses:
        known = analysis.strategies == ["mar"] or all(STRATEGIES[name].to_baseline for name in analysis.strategies)
        if known and not analysis.responder and not any(arm.dropout.retrieved for arm in scenario.arms):
            means = change if analysis.strategy == "mar" else staying * change
            truths.append(np.concatenate([means, np.delete(means - means[scenario.reference], scenario.reference)]))
        else:
            plan = endpoint_plan(large, analysis.model_copy(update={"imputations": 2}))
            truths.append(_analyse_imputations(plan)[0][0].mean(axis=1))
    return truths


def under_the_null(scenario: Scenario, analysis: Candidate) -> Scenario:
    """Every arm has the reference's means, or drifts from them to the margin. It keeps its covariance and dropout."""
    reference = scenario.arms[scenario.reference]
    drift = np.linspace(0, null_value(analysis), len(reference.means))

    def moved(arm: ArmDesign) -> ArmDesign:
        on, off = (
            tuple(map(float, means + drift)) for means in (reference.means, reference.dropout.means or reference.means)
        )
        return arm.model_copy(update={"means": on, "dropout": arm.dropout.model_copy(update={"means": off})})

    arms = tuple(arm if arm is reference else moved(arm) for arm in scenario.arms)
    return Scenario(arms, scenario.reference, (analysis,), scenario.seed, scenario.stream + 1)


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    names = ("estimate", "se", "half_width", "endpoint")
    return Outcomes(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
