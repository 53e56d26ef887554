"""Binary endpoints, derived from each completed dataset: proportions, risk differences and odds ratios."""

from dataclasses import replace

import numpy as np

from rtbmi.methods.estimators.estimator import CompletedData, Estimates, Estimator, Measure, Quantity
from rtbmi.methods.estimators.logistic import logistic_contrasts
from rtbmi.methods.estimators.means import CONTRAST, DIFFERENCE, LSMEAN, OverArms, over_arms
from rtbmi.methods.estimators.standardisation import standardise, standardised_covariance
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Flags, Floats, Trial
from rtbmi.schemas.study import Method, Responder

PROPORTION = Measure("proportion", has_p_value=False, limits=(0, 1))
RISK_DIFFERENCE = Measure("risk-difference", compares_arms=True, limits=(-1, 1))
RISK_CONTRAST = Measure("risk-contrast", compares_arms=True)
ODDS_RATIO = Measure("odds-ratio", compares_arms=True, log_scale=True, may_not_exist=True)

# The same sums over the arms are taken of proportions as of LS means.
UNADJUSTED = {LSMEAN: PROPORTION, DIFFERENCE: RISK_DIFFERENCE, CONTRAST: RISK_CONTRAST}
ADJUSTED = {
    of_means: replace(measure, name=f"adjusted-{measure.name}", may_not_exist=True)
    for of_means, measure in UNADJUSTED.items()
}

COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def _over_arms(trial: Trial, method: Method) -> list[OverArms]:
    return [each for each in over_arms(trial, method) if each.measure in UNADJUSTED]


def responder_quantities(trial: Trial, method: Method, visits: range) -> list[Quantity]:
    """Rule by rule."""
    sums, quantities = _over_arms(trial, method), []
    for rule in method.responder_rules:
        listed = [(UNADJUSTED[each.measure], each.arm, each.contrast) for each in sums]
        listed += [(ODDS_RATIO, arm, "") for arm in trial.active_arms]
        if rule.adjusted:
            listed += [(ADJUSTED[each.measure], each.arm, each.contrast) for each in sums]
        quantities += [Quantity(visits[-1], *each, responder=rule.name) for each in listed]
    return quantities


def responds(rule: Responder, endpoints: Floats, baseline: Floats) -> Flags:
    measure = endpoints if rule.of == "value" else endpoints - baseline
    if rule.of == "percent-change":
        measure = 100 * measure / baseline
    # 7.1 − 8.1 is not quite −1 in binary, and must count as on the threshold.
    excess = measure - rule.threshold
    size = abs(rule.threshold) or np.abs(baseline)
    on_threshold = np.abs(excess) <= 1e-10 * size
    return np.asarray(COMPARISONS[rule.op](np.where(on_threshold, 0, excess), 0))


def cannot_respond(trial: Trial, rule: Responder) -> Flags:
    """Who counts as no responder, whatever was measured or imputed: (n,)."""
    fails = np.isnan(trial.outcome[:, -1]) & (rule.missing == "non-responder")
    if trial.events:
        for reason in rule.failures:
            fails |= trial.events.for_reason(reason)
    return np.asarray(fails)


def analyse_responders(data: CompletedData, with_variance: bool) -> Estimates:
    trial, method = data.trial, data.method
    endpoints, baseline = as_recorded(data.endpoints(), method), as_recorded(trial.baseline, method)
    parts = []
    for rule in method.responder_rules:
        y = responds(rule, endpoints, baseline[:, None, None]).astype(float)  # (n, R, M)
        y[cannot_respond(trial, rule)] = 0
        parts += _one_rule(data, rule, y, with_variance)
    estimate = np.concatenate([part.estimate for part in parts])
    if not with_variance:
        return Estimates(estimate)
    return Estimates(estimate, np.concatenate([part.variance for part in parts]))


def _one_rule(data: CompletedData, rule: Responder, y: Floats, with_variance: bool) -> list[Estimates]:
    """In the order of `responder_quantities`."""
    design, weights = data.design, data.weights
    sums = np.array([each.weights for each in _over_arms(data.trial, data.method)])  # (C, A)

    in_arm = design.matrix[:, : design.intercepts].T  # (A, n)
    subjects = (in_arm @ weights)[:, :, None]  # (A, R, 1)
    proportion = combine(in_arm, y * weights[:, :, None]) / subjects  # (A, R, M)
    proportion_variance = proportion * (1 - proportion) / subjects

    parts = [
        Estimates(combine(sums, proportion), combine(sums**2, proportion_variance)),
        _log_odds_ratios(data.trial, design, y, weights, proportion),
    ]
    if rule.adjusted:
        adjusted, beta = standardise(design, y, weights, proportion)
        variance = None
        if with_variance:
            covariance = standardised_covariance(design, y, beta, proportion)
            variance = np.einsum("ca,abrm,cb->crm", sums, covariance, sums)
            variance[variance < 0] = np.nan  # its terms come from different subjects, so in a tiny trial it can be
        parts.append(Estimates(combine(sums, adjusted), variance))
    return parts


def _log_odds_ratios(trial: Trial, design: Design, y: Floats, weights: Floats, proportion: Floats) -> Estimates:
    active, reference = trial.active_arms, trial.reference
    coefficient = np.eye(design.matrix.shape[1])
    against_reference = coefficient[active] - coefficient[reference]  # (active arms, p)
    has_odds = (proportion > 0) & (proportion < 1)
    can_exist = has_odds[active] & has_odds[reference]
    return Estimates(*logistic_contrasts(design, y, weights, proportion, against_reference, can_exist))


def _needs_no_imputed_value(method: Method) -> bool:
    return all(rule.missing == "non-responder" for rule in method.responder_rules)


RESPONDER = Estimator(
    responder_quantities, analyse_responders, is_linear=_needs_no_imputed_value, key="responder", numbers_per_subject=4
)
