"""Findings about an analysis itself: what it had to do, and how far its intervals can be trusted."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import sqrt

import numpy as np

from rtbmi.methods.diagnostics.imbalance import imbalance_finding, imbalance_share
from rtbmi.methods.inference import intervals as pool
from rtbmi.methods.inference.fallback import attempts, failures, pool_resamples, remedy_for_failures, resample_all
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Diagnostics, TooNarrow
from rtbmi.methods.strategies.registry import nonlinear_keys
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, quoted

NAMES = {"rubin": "Rubin's rules", "bootstrap": "the bootstrap", "jackknife": "the jackknife"}
WORTH_RESAMPLING = 0.2  # below this share of imbalance in the variance, Rubin's SE is never a tenth too small
FEW_OBSERVED = 50  # endpoints in all arms; with fewer, the expanded t interval is over 7% wider than the plain one


def too_narrow(plan: Plan, pooled: Mapping[str, pool.Pooled], mc_error: Floats) -> tuple[TooNarrow, ...]:
    """The differences at the endpoint whose SE by Rubin's rules is clearly smaller than by resampling."""
    resampled = next(((name, each) for name, each in pooled.items() if name != "rubin"), None)
    if resampled is None and plan.method.inference_listed and imbalance_share(plan) > WORTH_RESAMPLING:
        resampled = _resample_to_compare(plan, mc_error)
    if resampled is None:
        return ()
    inference, theirs = resampled
    # Under other strategies Rubin's rules are sound, and it is resampling that errs upwards in a small trial.
    limit = 0.9 if plan.returns_to_mean else 0.8
    if inference == "bootstrap":
        limit = min(limit, 1 - 2 / sqrt(2 * plan.method.resamples))  # twice the Monte Carlo error of its SE
    endpoint = len(plan.trial.visits) - 1
    return tuple(
        TooNarrow(plan.trial.arms[arm], float(pooled["rubin"].se[q]), inference, float(theirs.se[q]))
        for q, (visit, quantity, arm) in enumerate(plan.quantities)
        if (visit, quantity) == (endpoint, "difference") and pooled["rubin"].se[q] < limit * theirs.se[q]
    )


def _resample_to_compare(plan: Plan, mc_error: Floats) -> tuple[str, pool.Pooled] | None:
    """As the default inference would, but for the continuous outcome alone and with few imputations."""
    method = plan.method.model_copy(update={"responder": None, "tipping": {}, "inference_listed": False})
    method = method.model_copy(update={"bootstrap_imputations": 5 if nonlinear_keys(method) else None})
    plan = replace(plan, method=method)
    last = attempts(plan, "bootstrap", resample_all(plan, "bootstrap"))[-1]
    if not last.usable:
        return None
    return last.report.inference, pool_resamples(plan, last, mc_error[: len(plan.quantities)])


def cautions(plan: Plan, diagnostics: Diagnostics) -> tuple[Finding, ...]:
    """The caller knows the file and the analysis, and adds them."""
    found = (*_priors(diagnostics), *_inference(plan, diagnostics), imbalance_finding(plan))
    return tuple(dict.fromkeys(filter(None, found)))


def _warning(place: str, problem: str, remedy: str) -> Finding:
    return Finding("", place, problem, remedy, "warning")


def _priors(diagnostics: Diagnostics) -> Iterator[Finding]:
    remedy = "It draws the correlations among visits a little towards zero. With fewer visits it may not be needed."
    for fit in (fit for fit in diagnostics.models if fit.ridge):
        problem = (
            "So few subjects have every visit that the imputation model has no maximum-likelihood fit. "
            f"A weak ridge prior, worth {fit.ridge:g} subjects, was used."
        )
        yield _warning(f"imputation model of {fit.name}", problem, remedy)
    for used in diagnostics.resampling:
        if used.ridge and used.inference in (failed.inference for failed in diagnostics.abandoned):
            problem = f"So few subjects have every visit that {NAMES[used.inference]} needed a weak ridge prior."
            yield _warning("key inference", problem, remedy)


def _inference(plan: Plan, diagnostics: Diagnostics) -> Iterator[Finding]:
    used = [resampling.inference for resampling in diagnostics.resampling]
    if diagnostics.abandoned and not plan.method.inference_listed and used != ["bootstrap"]:
        instead = "The jackknife is used instead." if used else "Only Rubin's rules are used."
        if not used and plan.returns_to_mean:
            verdict = "may be too narrow" if imbalance_share(plan) > WORTH_RESAMPLING else "are likely to be too wide"
            instead += f" With these data their intervals {verdict}."
        yield _warning("key inference", f"{failures(diagnostics.abandoned)}. {instead}", remedy_for_failures(plan))

    for narrow in diagnostics.too_narrow if diagnostics.primary == "rubin" else ():
        problem = (
            "Rubin's rules are primary, but too narrow for these data: the SE of the mean difference for "
            f"{quoted([narrow.arm])} is {narrow.rubin_se:#.3g} by them, "
            f"and {narrow.resampled_se:#.3g} by {NAMES[narrow.inference]}."
        )
        yield _warning("key inference", problem, f'Set inference = ["{narrow.inference}", "rubin"].')

    observed = int((~np.isnan(plan.trial.outcome[:, -1])).sum())
    if diagnostics.primary == "bootstrap" and observed < FEW_OBSERVED:
        problem = (
            f"Only {observed} subjects have an endpoint, so the bootstrap's expanded t interval is conservative: "
            "in trials this small, a test at 5% rejects a true null well under 5% of the time, and loses power."
        )
        yield Finding("", "key inference", problem, "", "note")
