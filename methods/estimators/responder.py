"""A binary endpoint, derived from each completed dataset: proportions, risk differences and odds ratios."""

import numpy as np

from rtbmi.methods.estimators.estimator import CompletedData, Estimates, Estimator, Measure, Quantity
from rtbmi.methods.estimators.logistic import logistic_contrasts
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.trial import Flags, Floats, Trial
from rtbmi.schemas.study import Responder

PROPORTION = Measure("proportion", has_p_value=False, limits=(0, 1))
RISK_DIFFERENCE = Measure("risk-difference", compares_arms=True, limits=(-1, 1))
ODDS_RATIO = Measure("odds-ratio", compares_arms=True, log_scale=True, may_not_exist=True)

COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def responder_quantities(trial: Trial, visits: range) -> list[Quantity]:
    endpoint = visits[-1]
    return [
        *(Quantity(endpoint, PROPORTION, arm) for arm in trial.arm_order),
        *(Quantity(endpoint, RISK_DIFFERENCE, arm) for arm in trial.active_arms),
        *(Quantity(endpoint, ODDS_RATIO, arm) for arm in trial.active_arms),
    ]


def responds(rule: Responder, endpoints: Floats, baseline: Floats) -> Flags:
    measure = endpoints if rule.of == "value" else endpoints - baseline
    if rule.of == "percent-change":
        measure = 100 * measure / baseline
    # 7.1 − 8.1 is not quite −1 in binary, and must count as on the threshold.
    excess = measure - rule.threshold
    size = abs(rule.threshold) or np.abs(baseline)
    on_threshold = np.abs(excess) <= 1e-10 * size
    return np.asarray(COMPARISONS[rule.op](np.where(on_threshold, 0, excess), 0))


def analyse_responders(trial: Trial, design: Design, rule: Responder, endpoints: Floats, weights: Floats) -> Estimates:
    """From endpoints (n, R, M) and weights (n, R)."""
    listed, active, reference = list(trial.arm_order), trial.active_arms, trial.reference
    y = responds(rule, endpoints, trial.baseline[:, None, None]).astype(float)

    in_arm = design.matrix[:, : design.intercepts].T  # (A, n)
    subjects = (in_arm @ weights)[:, :, None]  # (A, R, 1)
    responders = combine(in_arm, y * weights[:, :, None])  # (A, R, M)
    proportion = responders / subjects
    proportion_variance = proportion * (1 - proportion) / subjects

    risk_difference = proportion[active] - proportion[reference]
    risk_difference_variance = proportion_variance[active] + proportion_variance[reference]

    coefficient = np.eye(design.matrix.shape[1])
    against_reference = coefficient[active] - coefficient[reference]  # (active arms, p)
    has_odds = (proportion > 0) & (proportion < 1)
    log_odds_ratio, log_odds_ratio_variance = logistic_contrasts(
        design, y, weights, proportion, against_reference, can_exist=has_odds[active] & has_odds[reference]
    )
    return Estimates(
        estimate=np.concatenate([proportion[listed], risk_difference, log_odds_ratio]),
        variance=np.concatenate([proportion_variance[listed], risk_difference_variance, log_odds_ratio_variance]),
    )


def _estimate(data: CompletedData, with_variance: bool) -> Estimates:
    """The variances cost next to nothing, so they always come."""
    rule = data.method.responder
    assert rule  # or the estimator would not have been asked for
    return analyse_responders(data.trial, data.design, rule, data.endpoints(), data.weights)


RESPONDER = Estimator(responder_quantities, _estimate, linear=False, key="responder", numbers_per_subject=4)
