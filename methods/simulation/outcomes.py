"""Simulated trials, each analysed by the same graph of steps as a real one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from rtbmi.methods.analyse import ByImputation, estimate_in_trial, joined
from rtbmi.methods.graph import DIRECTLY, imputation_graph
from rtbmi.methods.imputation.draws import Fit
from rtbmi.methods.inference.inferences import infer
from rtbmi.methods.inference.resampling import Replicates
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import Plan, make_plan
from rtbmi.methods.simulation.scenario import Scenario, draw_trial
from rtbmi.methods.strategies.assignment import discard_post_event
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.design import Candidate
from rtbmi.schemas.findings import InputError


@dataclass(frozen=True)
class Outcomes:
    """One analysis of one trial, at the endpoint. For many trials, each array has a first axis over them.

    The first three are NaN if the analysis failed.
    """

    estimate: Floats  # (Q,)
    se: Floats  # (inferences, Q)
    half_width: Floats  # (inferences, Q)
    missing: Floats  # (A,) the share of endpoints
    completed_mean: Floats  # (A,) of the endpoint
    completed_sd: Floats  # (A,)


class _ArmEndpoints(NamedTuple):
    missing: float
    mean: float
    sd: float


@dataclass(frozen=True)
class SimulatedBlock:
    by_imputation: ByImputation
    arms: list[_ArmEndpoints]  # none after the first block


def simulate_trials(scenario: Scenario, replicates: range) -> list[Outcomes]:
    """For each analysis. All see the same trials, and trial t is the same however many there are."""
    by_analysis: list[list[Outcomes]] = [[] for _ in scenario.analyses]
    for replicate in replicates:
        rng = generator(scenario.seed, Stream.SIMULATED_TRIAL, scenario.stream, replicate)
        trial = draw_trial(scenario, rng)
        seed = int(rng.integers(2**63))
        for analysis, outcomes in zip(scenario.analyses, by_analysis, strict=True):
            plan = endpoint_plan(trial, analysis.model_copy(update={"seed": seed}))
            outcomes.append(analyse_trial(plan))
    return [_field_by_field(np.array, outcomes) for outcomes in by_analysis]


def joined_outcomes(chunks_of_trials: Sequence[Outcomes]) -> Outcomes:
    return _field_by_field(np.concatenate, chunks_of_trials)


def _field_by_field(join: Callable[[list[Floats]], Floats], parts: Sequence[Outcomes]) -> Outcomes:
    return Outcomes(**{field.name: join([getattr(part, field.name) for part in parts]) for field in fields(Outcomes)})


def endpoint_plan(trial: Trial, analysis: Candidate) -> Plan:
    if analysis.events and analysis.events.after == "discard":
        trial = discard_post_event(trial)
    return make_plan(trial, analysis, first_visit=len(trial.visits) - 1)


def analyse_trial(plan: Plan) -> Outcomes:
    outcomes: Outcomes = imputation_graph(plan, DIRECTLY, "", analyse_simulated_block, _pool_simulated_trial)
    return outcomes


def analyse_simulated_block(plan: Plan, block: range, completed: Sequence[Floats]) -> SimulatedBlock:
    by_imputation = estimate_in_trial(plan, plan.completed_data(completed))
    return SimulatedBlock(by_imputation, _endpoints_by_arm(plan, completed) if block.start == 0 else [])


def _endpoints_by_arm(plan: Plan, completed: Sequence[Floats]) -> list[_ArmEndpoints]:
    """Over all the imputations together, which is how the paper's SDs come out."""
    arms = []
    for arm, values in zip(plan.arms, completed, strict=True):
        incomplete = values[-1].squeeze(axis=1)  # (subjects, M)
        complete = arm.outcome[arm.incomplete :, -1]
        n, imputations = len(arm.rows), incomplete.shape[1]
        mean = (incomplete.sum() / imputations + complete.sum()) / n
        mean_square = (np.vdot(incomplete, incomplete) / imputations + complete @ complete) / n
        missing = np.isnan(arm.outcome[:, -1]).sum() / n
        arms.append(_ArmEndpoints(missing, mean, sd=np.sqrt(mean_square - mean**2)))
    return arms


def _pool_simulated_trial(
    plan: Plan,
    fits: Mapping[int, Fit],
    blocks: Sequence[SimulatedBlock],
    resampled: Mapping[str, Sequence[Replicates]],
) -> Outcomes:
    method, arms = plan.method, blocks[0].arms
    outcomes = Outcomes(
        estimate=np.full(len(plan.quantities), np.nan),
        se=np.full((len(method.inference), len(plan.quantities)), np.nan),
        half_width=np.full((len(method.inference), len(plan.quantities)), np.nan),
        missing=np.array([arm.missing for arm in arms]),
        completed_mean=np.array([arm.mean for arm in arms]),
        completed_sd=np.array([arm.sd for arm in arms]),
    )
    if plan.lacks_retrieved_dropouts:
        return outcomes
    try:
        inferences = infer(plan, joined([block.by_imputation for block in blocks]), resampled)
    except InputError:
        return outcomes

    # Where the default bootstrap cannot be fitted, what a real analysis would use instead stands in its place.
    stand_in = inferences.pooled[next(iter(inferences.resampled), "rubin")]
    outcomes.estimate[:] = inferences.estimate
    for i, inference in enumerate(method.inference):
        pooled = inferences.pooled.get(inference, stand_in)
        outcomes.se[i] = pooled.se
        outcomes.half_width[i] = pooled.half_width(method.alpha)
    return outcomes
