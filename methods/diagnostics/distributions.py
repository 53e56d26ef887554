"""The warning that an outcome is too skewed to be imputed as normal. See docs/specification.md, "Other cautions"."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats, Ints
from rtbmi.schemas.findings import Finding, caution
from rtbmi.schemas.study import Method

# docs/cautions.md says when each of these gives a caution.
SD_OF_LOGS, LIKELIHOOD_RATIO, SHARE_IMPUTED = 0.25, 6, 0.05
FAR_OFF = 0.5  # as a bias in SEs; there, a 95% interval covers 92.1%


def with_draws(method: Method) -> str:
    """Ends a remedy that needs imputations to be drawn. It is empty if the analysis draws them already."""
    if method.drawn and "jackknife" not in method.inference:
        return ""
    return ', with estimator = "multiple-imputation" and inference = ["bootstrap"]'


def about_skewness(plan: Plan, what: str) -> Iterator[Finding]:
    """Yield a warning if a skewed outcome is imputed as normal. `what` is the estimate that depends on its shape."""
    trial, method = plan.trial, plan.method
    seen = ~np.isnan(trial.outcome[:, -1])
    if method.transform == "log":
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
    problem = (
        f"The outcome is skewed: its logs, whose SD is {spread:.2f}, are much nearer to normal. Imputing it on its "
        f"own scale biases the {what}."
    )
    remedy = f'Set transform = "log"{with_draws(method)}. Logs are then imputed, and transformed back for it.'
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
