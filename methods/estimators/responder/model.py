"""Each completed dataset gives the proportion p̂ₐ of each arm that responds, their weighted sums, and odds ratios.

    θ̂ = Σₐ cₐp̂ₐ,    with Wald's variance U = Σₐ cₐ² p̂ₐ(1 − p̂ₐ) / nₐ

Odds ratios and adjusted proportions come from `logistic`. `fit_responders` is the plain fit, and `analyse_responders`
the batched one. See docs/specification.md, "Responders" and "Standardised risks".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtbmi.methods.completed import CompletedData, Estimates
from rtbmi.methods.contract import Dataset, Estimate, Measure, Quantity
from rtbmi.methods.estimators.responder.logistic import (
    adjusted_proportions,
    logistic_contrasts,
    ordinary_fits,
    standardise,
    standardised_covariance,
)
from rtbmi.methods.estimators.responder.settings import Responder, cannot_respond, responds, rounded, rules_of
from rtbmi.methods.means import CONTRAST, DIFFERENCE, LSMEAN, OverArms, main_effects, over_arms
from rtbmi.methods.numerics.design_matrix import DesignMatrix
from rtbmi.methods.numerics.linalg import combine
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Flags, Floats, Ints, Trial
from rtbmi.schemas.study import Method

PROPORTION = Measure("proportion", "proportion of responders", "arm", has_p_value=False, limits=(0, 1), percent=True)
RISK_DIFFERENCE = Measure(
    "risk-difference", "difference in proportion of responders", "comparison", limits=(-1, 1), percent=True
)
RISK_CONTRAST = Measure("risk-contrast", "contrast of proportions of responders", "contrast", percent=True)
ODDS_RATIO = Measure("odds-ratio", "odds ratio of response", "comparison", log_scale=True, places=2)

# The same sums over the arms are taken of proportions as of LS means.
UNADJUSTED = {LSMEAN: PROPORTION, DIFFERENCE: RISK_DIFFERENCE, CONTRAST: RISK_CONTRAST}
ADJUSTED = {
    of_means: replace(measure, name=f"adjusted-{measure.name}", label=f"adjusted {measure.label}")
    for of_means, measure in UNADJUSTED.items()
}
OF_RESPONDERS = (*UNADJUSTED.values(), ODDS_RATIO, *ADJUSTED.values())


def _over_arms(trial: Trial, method: Method) -> list[OverArms]:
    return [each for each in over_arms(trial, method) if each.measure in UNADJUSTED]


def responder_quantities(trial: Trial, method: Method, visits: range) -> list[Quantity]:
    """Return, for each rule in turn, its unadjusted sums of proportions, its odds ratios and any adjusted sums."""
    sums, quantities = _over_arms(trial, method), []
    for rule in rules_of(method):
        listed = [(UNADJUSTED[each.measure], each.arm, each.contrast) for each in sums]
        listed += [(ODDS_RATIO, arm, "") for arm in trial.active_arms]
        if rule.adjusted:
            listed += [(ADJUSTED[each.measure], each.arm, each.contrast) for each in sums]
        quantities += [Quantity(visits[-1], *each, variable=rule.name) for each in listed]
    return quantities


def fit_responders(data: Dataset) -> Iterator[Estimate]:
    """Yield the estimates of every rule in one dataset, with their variances."""
    trial, method = data.trial, data.method
    endpoints, baseline = as_recorded(data.values[:, -1], method), as_recorded(trial.baseline, method)
    design, each_once = main_effects(trial, method), np.ones((len(trial.arm), 1))
    sums, size = np.array([each.weights for each in _over_arms(trial, method)]), np.bincount(trial.arm)
    values, variances = [], []
    for rule in rules_of(method):
        as_measured = np.where(np.isnan(trial.outcome[:, -1]), rounded(endpoints, rule.round_to), endpoints)
        y = (responds(rule, as_measured, baseline) & ~cannot_respond(trial, rule)).astype(float)
        p = np.bincount(trial.arm, y) / size
        values += [sums @ p]
        variances += [sums**2 @ (p * (1 - p) / size)]
        parts = _from_logistic_model(trial, method, design, rule, y[:, None, None], each_once, p[:, None, None], True)
        values += [np.ravel(part.estimate) for part in parts]
        variances += [np.ravel(np.asarray(part.variance)) for part in parts]
    quantities = responder_quantities(trial, method, range(len(trial.visits)))
    yield from map(Estimate, quantities, np.concatenate(values), np.concatenate(variances))


@dataclass(frozen=True)
class _Responses:
    """This holds one rule's y of 1 or 0. What is the same in every resample and imputation is held once."""

    observed: Floats  # (n,), and 0 for the m subjects whose endpoint is imputed
    rows: Ints  # (m,)
    imputed: Flags  # (m, R, M)

    def whole(self, resamples: Ints) -> Floats:
        """Return every subject's y, (n, R, M), in these resamples."""
        y = np.tile(self.observed[:, None, None], (len(resamples), self.imputed.shape[-1]))
        y[self.rows] = self.imputed[:, resamples]
        return y


def analyse_responders(data: CompletedData, with_variance: bool) -> Estimates:
    """Return what `fit_responders` would give in every resample and imputation."""
    trial, method = data.trial, data.method
    rows, imputed = data.imputed_endpoints()
    observed, imputed = as_recorded(trial.outcome[:, -1], method), as_recorded(imputed, method)
    baseline = as_recorded(trial.baseline, method)
    parts = []
    for rule in rules_of(method):
        can_respond = ~cannot_respond(trial, rule)
        if_observed = responds(rule, observed, baseline) & can_respond
        if_imputed = responds(rule, rounded(imputed, rule.round_to), baseline[rows, None, None])
        y = _Responses(if_observed.astype(float), rows, if_imputed & can_respond[rows, None, None])
        parts += _one_rule(data, rule, y, with_variance)
    estimate = np.concatenate([part.estimate for part in parts])
    if not with_variance:
        return Estimates(estimate)
    return Estimates(estimate, np.concatenate([part.variance for part in parts]))


def _one_rule(data: CompletedData, rule: Responder, y: _Responses, with_variance: bool) -> list[Estimates]:
    """Return one rule's estimates, in the order of `responder_quantities`."""
    trial, method, design, weights = data.trial, data.method, data.design, data.weights
    sums = np.array([each.weights for each in _over_arms(trial, method)])  # (C, A)

    of_observed = (design.matrix.T * y.observed) @ weights
    xy = of_observed[..., None] + combine(design.matrix[y.rows].T, y.imputed * weights[y.rows, :, None])  # X'Wy
    subjects = (design.matrix[:, : design.intercepts].T @ weights)[:, :, None]  # in each arm: (A, R, 1)
    proportion = xy[: design.intercepts] / subjects  # (A, R, M)
    proportion_variance = proportion * (1 - proportion) / subjects
    unadjusted = Estimates(combine(sums, proportion), combine(sums**2, proportion_variance))

    if with_variance:
        in_trial = y.whole(np.arange(1))
        return [unadjusted, *_from_logistic_model(trial, method, design, rule, in_trial, weights, proportion, True)]

    # Resamples are fitted quickly where that is safe, and with care for separation otherwise.
    beta = ordinary_fits(design, xy, weights, proportion)
    parts = [combine(_against_reference(trial, design), beta)]
    if rule.adjusted:
        parts.append(combine(sums, adjusted_proportions(design, beta, weights)))
    (rest,) = np.nonzero(np.isnan(beta).any(axis=(0, 2)))
    if len(rest):
        with_care = _from_logistic_model(
            trial, method, design, rule, y.whole(rest), weights[:, rest], proportion[:, rest], False
        )
        for part, careful in zip(parts, with_care, strict=True):
            part[:, rest] = careful.estimate
    return [unadjusted, *map(Estimates, parts)]


def _from_logistic_model(
    trial: Trial,
    method: Method,
    design: DesignMatrix,
    rule: Responder,
    y: Floats,
    weights: Floats,
    proportion: Floats,
    with_variance: bool,
) -> list[Estimates]:
    """Return the log odds ratios, and then the weighted sums of adjusted proportions if the rule asks for them."""
    has_odds = (proportion > 0) & (proportion < 1)
    can_exist = has_odds[trial.active_arms] & has_odds[trial.reference]
    contrasts = _against_reference(trial, design)
    parts = [Estimates(*logistic_contrasts(design, y, weights, proportion, contrasts, can_exist))]
    if rule.adjusted:
        sums = np.array([each.weights for each in _over_arms(trial, method)])
        adjusted, beta = standardise(design, y, weights, proportion)
        variance = None
        if with_variance:
            covariance = standardised_covariance(design, y, beta, proportion)
            variance = np.einsum("ca,abrm,cb->crm", sums, covariance, sums)  # U = Σₐ Σ_b cₐc_b V_ab
            variance[variance < 0] = np.nan  # as can happen in a tiny trial, since its terms are of different subjects
        parts.append(Estimates(combine(sums, adjusted), variance))
    return parts


def _against_reference(trial: Trial, design: DesignMatrix) -> Floats:
    """Return a row for each active arm, which takes the reference's coefficient from that arm's."""
    coefficient = np.eye(design.matrix.shape[1])
    return np.asarray(coefficient[trial.active_arms] - coefficient[trial.reference])


def needs_no_imputed_value(method: Method) -> bool:
    return not method.imputes_ongoing and all(rule.missing == "non-responder" for rule in rules_of(method))
