"""What each analysis of a scenario aims at."""

from collections.abc import Sequence

import numpy as np

from rtbmi.methods.analyse import joined
from rtbmi.methods.estimators.ancova import ANCOVA
from rtbmi.methods.estimators.registry import estimators_of
from rtbmi.methods.graph import DIRECTLY, imputation_graph
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import Plan
from rtbmi.methods.simulation.outcomes import SimulatedBlock, analyse_simulated_block, endpoint_plan
from rtbmi.methods.simulation.scenario import Scenario, draw_trial
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.design import Candidate

LARGE = 400_000  # subjects in each arm of the trial that gives true values


def true_values(scenario: Scenario) -> list[Floats]:
    """For each analysis, its quantities at the endpoint: (Q,).

    Under MAR it is μy − μx, and for a return to baseline π(μy − μx), the paper's equation 8. For the others it
    is their own limit in a very large trial.
    """
    large = draw_trial(scenario, generator(scenario.seed, Stream.LARGE_TRIAL, scenario.stream), LARGE)
    change = np.array([arm.means[-1] - arm.means[0] for arm in scenario.arms])  # μy − μx
    share_observed = np.bincount(large.arm, ~np.isnan(large.outcome[:, -1])) / LARGE  # π
    truths = []
    for analysis in scenario.analyses:
        if _has_closed_form(scenario, analysis):
            means = change if analysis.strategy == "mar" else share_observed * change
            differences = np.delete(means - means[scenario.reference], scenario.reference)
            truths.append(np.concatenate([means, differences]))
        else:
            truths.append(_estimate_in(large, analysis))
    return truths


def _has_closed_form(scenario: Scenario, analysis: Candidate) -> bool:
    all_mar = analysis.strategies == ["mar"]
    all_to_baseline = all(STRATEGIES[name].to_baseline for name in analysis.strategies)
    any_retrieved = any(arm.dropout.retrieved for arm in scenario.arms)
    return (all_mar or all_to_baseline) and estimators_of(analysis) == [ANCOVA] and not any_retrieved


def _estimate_in(large: Trial, analysis: Candidate) -> Floats:
    def mean_estimate(plan: Plan, fits: object, blocks: Sequence[SimulatedBlock], resampled: object) -> Floats:
        return np.asarray(joined([block.by_imputation for block in blocks]).estimate.mean(axis=1))

    plan = endpoint_plan(large, analysis.model_copy(update={"imputations": 2, "inference": ()}))
    estimate: Floats = imputation_graph(plan, DIRECTLY, "", analyse_simulated_block, mean_estimate)
    return estimate
