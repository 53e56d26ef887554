"""Outcomes that a normal model or a normal interval does not suit: skewed, coarse, or rarely a response."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.estimators.responder.model import cannot_respond, responds, rounded
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.results_table import limits_of, proportions_of, score_limits
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Floats, Ints
from rtbmi.schemas.findings import Finding, caution, note
from rtbmi.schemas.study import Method, Responder

# docs/cautions.md says when each of these gives a caution.
SD_OF_LOGS, LIKELIHOOD_RATIO, SHARE_IMPUTED = 0.25, 6, 0.05
FEW_RESPONDERS, RATHER_FEW_RESPONDERS = 5, 20  # or non-responders, in an arm
FAR_OFF = 0.5  # as a bias in SEs; there, a 95% interval covers 92.1%
MUCH_WIDER = 1.5  # as a ratio of the SDs of change


def place_of_rule(rule: Responder, key: str = "responder") -> str:
    return f'key {key}, rule "{rule.name}"' if rule.name else f"key {key}"


def about_two_values(plan: Plan) -> Iterator[Finding]:
    """A warning if the outcome has only two values, unless a responder rule tells them apart."""
    trial, method = plan.trial, plan.method
    values = as_recorded(np.unique(trial.outcome[~np.isnan(trial.outcome)]), method)
    if len(values) != 2:
        return
    if any(rule.of == "value" and responds(rule, values, values).sum() == 1 for rule in method.responder_rules):
        return
    low, high = values
    problem = f"The outcome is only ever {low:g} or {high:g}, and is analysed as if it were normal."
    if not method.is_mmrm and np.isnan(trial.outcome).any():
        problem += " Imputed values fall between and beyond the two."
    remedy = (
        f'To compare the shares with {high:g}, set responder = {{ op = ">", threshold = {(low + high) / 2:g}, '
        f'interval = "score" }}{_with_draws(method)}.'
    )
    yield caution("outcome of two values", "key responder", problem, remedy)


def _with_draws(method: Method) -> str:
    """Ends a remedy that needs imputations to be drawn. It is empty if the analysis draws them already."""
    if method.drawn and "jackknife" not in method.inference:
        return ""
    return ', with estimator = "multiple-imputation" and inference = ["bootstrap"]'


def about_skewness(plan: Plan) -> Iterator[Finding]:
    """A warning if a skewed outcome is imputed as normal, for a percent change or a threshold.

    A mean change needs none, since it is linear in the values.
    """
    trial, method = plan.trial, plan.method
    seen = ~np.isnan(trial.outcome[:, -1])
    needs_shape = method.response == "percent-change" or any(
        rule.missing == "impute" for rule in method.responder_rules
    )
    if method.transform == "log" or not needs_shape:
        return
    if np.isin(plan.imputed_by[:, -1], ["", "bocf", "worst"], invert=True).mean() < SHARE_IMPUTED:
        return
    baseline, endpoint = trial.baseline, trial.outcome[seen, -1]
    every = np.concatenate([baseline, endpoint])
    if (every < 0).any() or len(np.unique(every)) <= 2:
        return

    floor = every[every > 0].min() / 2  # stands for 0, in this test alone
    baseline, endpoint = np.maximum(baseline, floor), np.maximum(endpoint, floor)
    spread = max(_sd_within_arms(np.log(baseline), trial.arm), _sd_within_arms(np.log(endpoint), trial.arm[seen]))
    ratio = _logs_against_values(baseline, trial.arm) + _logs_against_values(endpoint, trial.arm[seen])
    if spread < SD_OF_LOGS or ratio < LIKELIHOOD_RATIO:
        return
    what = "percent change" if method.response == "percent-change" else "share of responders"
    problem = (
        f"The outcome is skewed: its logs, whose SD is {spread:.2f}, are much nearer to normal. Imputing it on its "
        f"own scale biases the {what}."
    )
    remedy = f'Set transform = "log"{_with_draws(method)}. Logs are then imputed, and transformed back for it.'
    if (trial.baseline == 0).any() or (trial.outcome == 0).any():
        remedy += " First replace each 0 as the analysis plan says."
    yield caution("skewed outcome", "key transform", problem, remedy)


def _sd_within_arms(values: Floats, arm: Ints) -> float:
    means = np.bincount(arm, values) / np.bincount(arm).clip(min=1)
    return float((values - means[arm]).std())


def _logs_against_values(values: Floats, arm: Ints) -> float:
    """Twice the log-likelihood ratio of a log-normal to a normal distribution in each arm (Box and Cox, 1964)."""
    ratio = 0.0
    for own in (values[arm == number] for number in np.unique(arm)):
        if np.ptp(own):
            ratio += len(own) * np.log(own.var() / np.log(own).var()) - 2 * np.log(own).sum()
    return ratio


def about_few_responders(plan: Plan, inferences: Inferences, primary: str) -> Iterator[Finding]:
    """A warning for each rule whose responders are too few for Wald's interval, which takes a share of 0 as exact."""
    trial, estimate, pooled = plan.trial, inferences.estimate, inferences.pooled[primary]
    for rule in (rule for rule in plan.method.responder_rules if rule.interval == "wald"):
        share, size = estimate[proportions_of(plan, rule)], np.bincount(trial.arm)
        rarer = np.minimum(share, 1 - share) * size
        arm = int(rarer.argmin())
        if rarer[arm] >= RATHER_FEW_RESPONDERS:
            continue
        positions, by_score = score_limits(plan, rule, estimate, pooled)
        by_wald = limits_of(plan, estimate, pooled).p_value[positions]
        compares = np.array([plan.quantities[q].measure.compares_arms for q in positions])
        disagree = compares & ((by_wald <= plan.method.alpha) != (by_score.p_value <= plan.method.alpha))
        if rarer[arm] < FEW_RESPONDERS or disagree.any():
            problem = (
                f'In "{trial.arms[arm]}", {share[arm] * size[arm]:.3g} of {size[arm]} subjects respond. With so few '
                f"{'responders' if share[arm] < 0.5 else 'non-responders'}, Wald's intervals for proportions and their "
                "differences are too narrow, and can show a difference where there is none."
            )
            remedy = 'Give the rule interval = "score".'
            yield caution("too few for Wald's interval", place_of_rule(rule, "responder.interval"), problem, remedy)


def about_coarse_scale(plan: Plan, endpoints: Floats, se: Floats) -> Iterator[Finding]:
    """A warning for each rule whose shares are biased because imputed values are not rounded as observed ones are.

    On a scale of whole points, a fall of 2.6 is recorded as 3, but an imputed one misses a threshold of 3.
    `endpoints` are some completed datasets' (n, m), and `se` are the quantities' under the primary inference.
    """
    trial, method = plan.trial, plan.method
    rules = [rule for rule in method.responder_rules if rule.missing == "impute" and not rule.round_to]
    if not rules or not (step := _step(as_recorded(trial.outcome, method))):
        return
    baseline = as_recorded(trial.baseline, method)[:, None]
    for rule in rules:
        gained = 1.0 * responds(rule, rounded(endpoints, step), baseline) - responds(rule, endpoints, baseline)
        bias = -np.bincount(trial.arm, gained.mean(axis=1) * ~cannot_respond(trial, rule)) / np.bincount(trial.arm)
        is_far_off = np.abs(bias) > FAR_OFF * np.maximum(se[proportions_of(plan, rule)], 1 / np.bincount(trial.arm))
        if is_far_off.any():
            arm = np.argmax(np.abs(bias) * is_far_off)
            problem = (
                f"The outcome is recorded in steps of {step:g}, but imputed values fall between the steps. That makes "
                f'the share of responders in "{trial.arms[arm]}" {100 * abs(bias[arm]):.1f} percentage points too '
                f"{'high' if bias[arm] > 0 else 'low'}."
            )
            remedy = f"Give the rule round_to = {step:.10g}."
            yield caution("imputed values are not rounded", place_of_rule(rule, "responder.round_to"), problem, remedy)


def _step(values: Floats) -> float:
    """The least distance between two values, if every value is a whole number of those. Otherwise it is 0."""
    distinct = np.unique(values[~np.isnan(values)].round(9))
    step = float(np.diff(distinct).min()) if len(distinct) > 1 else 0.0
    return step if step and np.abs(rounded(distinct, step) - distinct).max() < step / 100 else 0.0


def about_spread_kept(plan: Plan) -> Iterator[Finding]:
    """A note on responders where a drug adds much variance, since Y − μ̂ + X̄ keeps the spread of Y."""
    trial = plan.trial
    if not any(rule.missing == "impute" for rule in plan.method.responder_rules):
        return
    changes = [arm.outcome[:, -1] - arm.baseline for arm in plan.arms]
    if min(np.count_nonzero(~np.isnan(change)) for change in changes) < 2:
        return
    sd = np.array([np.nanstd(change, ddof=1) for change in changes])
    is_returned = plan.imputed_by[:, -1] == "rtb"
    for arm in trial.active_arms:
        if sd[arm] > MUCH_WIDER * sd[trial.reference] > 0 and is_returned[trial.arm == arm].any():
            problem = (
                f'Changes in "{trial.arms[arm]}" have {sd[arm] / sd[trial.reference]:.1f} times the SD of those in '
                f'"{trial.arms[trial.reference]}". A return to baseline keeps that spread, so too many of the returned '
                "subjects may count as responders."
            )
            yield note("key responder", problem, 'Compare an analysis with strategy = "washout".')
