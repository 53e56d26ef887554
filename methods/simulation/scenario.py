"""A design to simulate, and trials drawn from it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from rtbmi.methods.inference.conclusions import null_value
from rtbmi.methods.trial import Events, Flags, Floats, Texts, Trial
from rtbmi.schemas.design import ArmDesign, Candidate, Design


@dataclass(frozen=True)
class Scenario:
    arms: tuple[ArmDesign, ...]
    reference: int
    analyses: tuple[Candidate, ...]
    seed: int
    stream: int


@dataclass(frozen=True)
class _DrawnArm:
    baseline: Floats  # (n,)
    outcome: Floats  # (n, K)
    post_event: Flags  # (n, K) observed off treatment
    reason: Texts  # (n,) empty for those who stay on treatment


def scenario_of(design: Design) -> Scenario:
    return Scenario(design.arm, design.reference, design.analysis, design.simulation.seed, 0)


def under_the_null(scenario: Scenario, analysis: Candidate) -> Scenario:
    """Every arm has the reference's means, or drifts from them to the margin. It keeps its covariance and dropout."""
    reference = scenario.arms[scenario.reference]
    drift = np.linspace(0, null_value(analysis), len(reference.means))
    on_treatment = tuple(map(float, reference.means + drift))
    off_treatment = tuple(map(float, (reference.dropout.means or reference.means) + drift))

    def moved(arm: ArmDesign) -> ArmDesign:
        dropout = arm.dropout.model_copy(update={"means": off_treatment})
        return arm.model_copy(update={"means": on_treatment, "dropout": dropout})

    arms = tuple(arm if arm is reference else moved(arm) for arm in scenario.arms)
    return Scenario(arms, scenario.reference, (analysis,), scenario.seed, scenario.stream + 1)


def draw_trial(scenario: Scenario, rng: np.random.Generator, size: int = 0) -> Trial:
    """With a `size`, every arm has that many subjects in place of its own."""
    arms = [_draw_arm(arm, size or arm.size, rng) for arm in scenario.arms]
    numbers = tuple(range(len(arms)))
    outcome = np.vstack([arm.outcome for arm in arms])
    post_event = np.vstack([arm.post_event for arm in arms])
    return Trial(
        subjects=(),
        arms=tuple(arm.name for arm in scenario.arms),
        reference=scenario.reference,
        arm_order=numbers,
        visits=tuple(str(k + 1) for k in range(outcome.shape[1])),
        arm=np.repeat(numbers, [len(arm.baseline) for arm in arms]),
        baseline=np.concatenate([arm.baseline for arm in arms]),
        outcome=outcome,
        events=Events(np.concatenate([arm.reason for arm in arms]), post_event, retrieved=post_event[:, -1]),
    )


def _draw_arm(arm: ArmDesign, n: int, rng: np.random.Generator) -> _DrawnArm:
    dropout, visits = arm.dropout, len(arm.means) - 1
    z = rng.standard_normal((n, 1 + visits))
    values = arm.means + z @ np.linalg.cholesky(arm.covariance_matrix).T  # the baseline, then each visit, on treatment
    baseline, outcome, before_each_visit = values[:, 0], values[:, 1:], values[:, :-1]

    leaves = rng.random((n, visits)) < expit(dropout.alpha0 + dropout.alpha1 * before_each_visit)
    off_treatment = np.logical_or.accumulate(leaves, axis=1)
    for_attending, for_reason = rng.random((2, n))

    still_attends = for_attending < dropout.retrieved
    post_event = off_treatment & still_attends[:, None]
    shift_off_treatment = np.subtract(dropout.means or arm.means, arm.means)[1:]
    outcome += post_event * shift_off_treatment
    outcome[off_treatment & ~post_event] = np.nan

    reasons, cumulative = np.array(list(dropout.reasons)), np.cumsum(list(dropout.reasons.values()))
    reason = reasons[cumulative.searchsorted(for_reason * cumulative[-1])]
    return _DrawnArm(baseline, outcome, post_event, np.where(off_treatment[:, -1], reason, ""))
