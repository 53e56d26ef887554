"""Binary endpoints, derived from each completed dataset: proportions, risk differences and odds ratios."""

from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.estimators.estimator import CompletedData, Estimates, Estimator, Measure, Quantity
from rtbmi.methods.estimators.means import CONTRAST, DIFFERENCE, LSMEAN, OverArms, over_arms
from rtbmi.methods.estimators.responder.logistic import (
    adjusted_proportions,
    logistic_contrasts,
    ordinary_fits,
    standardise,
    standardised_covariance,
)
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Flags, Floats, Ints, Trial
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


def rounded(values: Floats, step: float | None) -> Floats:
    """The values to the nearest whole step, as they would have been recorded. Without a step they stay as they are."""
    return np.round(values / step) * step if step else values


def cannot_respond(trial: Trial, rule: Responder) -> Flags:
    """Who counts as no responder, whatever was measured or imputed: (n,)."""
    fails = np.isnan(trial.outcome[:, -1]) & (rule.missing == "non-responder") & ~trial.is_ongoing
    if trial.events:
        for reason in rule.failures:
            fails |= trial.events.for_reason(reason)
    return np.asarray(fails)


@dataclass(frozen=True)
class Responses:
    """y, under one rule. Most of it is the same in every resample and imputation, and is held once."""

    observed: Floats  # (n,), and 0 for the m subjects whose endpoint is imputed
    rows: Ints  # (m,)
    imputed: Flags  # (m, R, M)

    def whole(self, resamples: Ints) -> Floats:
        """(n, R, M), in those resamples."""
        y = np.tile(self.observed[:, None, None], (len(resamples), self.imputed.shape[-1]))
        y[self.rows] = self.imputed[:, resamples]
        return y

    def moments(self, x: Floats, weights: Floats) -> Floats:
        """X'Wy: (p, R, M)."""
        of_observed = (x.T * self.observed) @ weights
        return np.asarray(of_observed[..., None] + combine(x[self.rows].T, self.imputed * weights[self.rows, :, None]))


def analyse_responders(data: CompletedData, with_variance: bool) -> Estimates:
    trial, method = data.trial, data.method
    rows, imputed = data.imputed_endpoints()
    observed, imputed = as_recorded(trial.outcome[:, -1], method), as_recorded(imputed, method)
    baseline = as_recorded(trial.baseline, method)
    parts = []
    for rule in method.responder_rules:
        can_respond = ~cannot_respond(trial, rule)
        y = Responses(
            observed=(responds(rule, observed, baseline) & can_respond).astype(float),
            rows=rows,
            imputed=responds(rule, rounded(imputed, rule.round_to), baseline[rows, None, None])
            & can_respond[rows, None, None],
        )
        parts += _one_rule(data, rule, y, with_variance)
    estimate = np.concatenate([part.estimate for part in parts])
    if not with_variance:
        return Estimates(estimate)
    return Estimates(estimate, np.concatenate([part.variance for part in parts]))


def _one_rule(data: CompletedData, rule: Responder, y: Responses, with_variance: bool) -> list[Estimates]:
    """In the order of `responder_quantities`."""
    design, weights = data.design, data.weights
    sums = np.array([each.weights for each in _over_arms(data.trial, data.method)])  # (C, A)

    xy = y.moments(design.matrix, weights)
    subjects = (design.matrix[:, : design.intercepts].T @ weights)[:, :, None]  # in each arm: (A, R, 1)
    proportion = xy[: design.intercepts] / subjects  # (A, R, M)
    proportion_variance = proportion * (1 - proportion) / subjects
    unadjusted = Estimates(combine(sums, proportion), combine(sums**2, proportion_variance))

    if with_variance:
        return [unadjusted, *_from_logistic_model(data, rule, y.whole(np.arange(1)), proportion, sums, True)]

    # Resamples: quickly where that is safe, and with care for separation in the rest.
    beta = ordinary_fits(design, xy, weights, proportion)
    parts = [combine(_against_reference(data), beta)]
    if rule.adjusted:
        parts.append(combine(sums, adjusted_proportions(design, beta, weights)))
    (rest,) = np.nonzero(np.isnan(beta).any(axis=(0, 2)))
    if len(rest):
        of_rest = replace(data, weights=weights[:, rest])
        with_care = _from_logistic_model(of_rest, rule, y.whole(rest), proportion[:, rest], sums, False)
        for part, careful in zip(parts, with_care, strict=True):
            part[:, rest] = careful.estimate
    return [unadjusted, *map(Estimates, parts)]


def _from_logistic_model(
    data: CompletedData, rule: Responder, y: Floats, proportion: Floats, sums: Floats, with_variance: bool
) -> list[Estimates]:
    """The log odds ratios, and the `sums` of adjusted proportions if the rule asks for them."""
    design, weights, trial = data.design, data.weights, data.trial
    has_odds = (proportion > 0) & (proportion < 1)
    can_exist = has_odds[trial.active_arms] & has_odds[trial.reference]
    parts = [Estimates(*logistic_contrasts(design, y, weights, proportion, _against_reference(data), can_exist))]
    if rule.adjusted:
        adjusted, beta = standardise(design, y, weights, proportion)
        variance = None
        if with_variance:
            covariance = standardised_covariance(design, y, beta, proportion)
            variance = np.einsum("ca,abrm,cb->crm", sums, covariance, sums)
            variance[variance < 0] = np.nan  # its terms come from different subjects, so in a tiny trial it can be
        parts.append(Estimates(combine(sums, adjusted), variance))
    return parts


def _against_reference(data: CompletedData) -> Floats:
    """Each active arm's coefficient less the reference's: (active arms, p)."""
    coefficient = np.eye(data.design.matrix.shape[1])
    return np.asarray(coefficient[data.trial.active_arms] - coefficient[data.trial.reference])


def _needs_no_imputed_value(method: Method) -> bool:
    return not method.imputes_ongoing and all(rule.missing == "non-responder" for rule in method.responder_rules)


RESPONDER = Estimator(
    responder_quantities, analyse_responders, is_linear=_needs_no_imputed_value, key="responder", numbers_per_subject=4
)
