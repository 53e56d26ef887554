"""The composite strategy of ICH E9(R1): the event, such as death, is itself the outcome, and counts as the worst."""

import numpy as np

from rtbmi.methods.scales import change_of, number_on_model_scale, response
from rtbmi.methods.strategies.strategy import ArmData, strategy
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Method


@strategy("Worst outcome (composite)", "were given the worst outcome, as a composite strategy: {worst}", uses_mar=False)
def worst(data: ArmData) -> Floats:
    method = data.method
    if method.worst_value is None:
        observed = outcomes_ranked(data.trial, method)[:, data.analysed_visits]
        by_visit = [_worst_of(outcomes, data.weights, data.higher_is_worse) for outcomes in observed.T]
        outcome = np.array(by_visit)[:, None, :, None]  # (K, 1, R, 1)
    elif method.worst_of == "value":
        outcome = np.array(number_on_model_scale(method.worst_value, method))
    else:
        outcome = np.array(method.worst_value)

    if method.worst_of == "value":
        return outcome
    return data.baseline + change_of(outcome, data.baseline, method)


def outcomes_ranked(trial: Trial, method: Method) -> Floats:
    """What the worst is taken from, the values or the responses: (n, K)."""
    return trial.outcome if method.worst_of == "value" else response(trial.outcome, trial.baseline[:, None], method)


def _worst_of(outcomes: Floats, weights: Floats, higher_is_worse: bool) -> Floats:
    """In each resample, (R,), from one visit's outcomes (n,). NaN if the resample has none."""
    badness = outcomes if higher_is_worse else -outcomes
    worst_first = np.argsort(-badness)  # and those that are missing last
    is_in_resample = weights[worst_first] > 0  # (n, R)
    return np.asarray(outcomes[worst_first][is_in_resample.argmax(axis=0)])
