"""Findings about an analysis itself: what it had to do, and how far its intervals can be trusted."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.diagnostics.estimates import about_estimates
from rtbmi.methods.diagnostics.events import about_events
from rtbmi.methods.diagnostics.imbalance import WORTH_RESAMPLING, imbalance_finding, imbalance_share
from rtbmi.methods.diagnostics.unequal_variances import about_unequal_variances
from rtbmi.methods.inference.fallback import failures, remedy_for_failures
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Diagnostics
from rtbmi.schemas.findings import Finding, quoted, warning

NAMES = {"rubin": "Rubin's rules", "bootstrap": "the bootstrap", "jackknife": "the jackknife"}
FEW_OBSERVED = 50  # endpoints in all arms; with fewer, the expanded t interval is over 7% wider than the plain one


def cautions(plan: Plan, diagnostics: Diagnostics) -> tuple[Finding, ...]:
    """The caller knows the file and the analysis, and adds them."""
    found = (*_priors(diagnostics), *_inference(plan, diagnostics), imbalance_finding(plan), *about_estimates(plan))
    return tuple(dict.fromkeys(filter(None, (*found, *about_events(plan)))))


def _priors(diagnostics: Diagnostics) -> Iterator[Finding]:
    remedy = "It draws the correlations among visits a little towards zero. With fewer visits it may not be needed."
    for fit in (fit for fit in diagnostics.models if fit.ridge):
        problem = (
            "So few subjects have every visit that the imputation model has no maximum-likelihood fit. "
            f"A weak ridge prior, worth {fit.ridge:g} subjects, was used."
        )
        yield warning(f"imputation model of {fit.name}", problem, remedy)
    for used in diagnostics.resampling:
        if used.ridge and used.inference in (failed.inference for failed in diagnostics.abandoned):
            problem = f"So few subjects have every visit that {NAMES[used.inference]} needed a weak ridge prior."
            yield warning("key inference", problem, remedy)


def _inference(plan: Plan, diagnostics: Diagnostics) -> Iterator[Finding]:
    used = [resampling.inference for resampling in diagnostics.resampling]
    if diagnostics.abandoned and not plan.method.inference_listed and used != ["bootstrap"]:
        instead = "The jackknife is used instead." if used else "Only Rubin's rules are used."
        if not used and plan.returns_to_mean:
            verdict = "may be too narrow" if imbalance_share(plan) > WORTH_RESAMPLING else "are likely to be too wide"
            instead += f" With these data their intervals {verdict}."
        yield warning("key inference", f"{failures(diagnostics.abandoned)}. {instead}", remedy_for_failures(plan))

    for narrow in diagnostics.too_narrow if diagnostics.primary == "rubin" else ():
        problem = (
            "Rubin's rules are primary, but too narrow for these data: the SE of the mean difference for "
            f"{quoted([narrow.arm])} is {narrow.rubin_se:#.3g} by them, "
            f"and {narrow.resampled_se:#.3g} by {NAMES[narrow.inference]}."
        )
        yield warning("key inference", problem, f'Set inference = ["{narrow.inference}", "rubin"].')

    has_one_variance = plan.method.variance == "model" and not plan.method.interactions
    if has_one_variance and diagnostics.primary == "rubin" and not diagnostics.too_narrow:
        yield from about_unequal_variances(plan, "key variance", 'Set variance = "hc3", or make the bootstrap primary.')

    if plan.method.variance != "model" and diagnostics.primary != "rubin":
        problem = f"Only Rubin's rules use it, and the primary inference is {NAMES[diagnostics.primary]}."
        yield Finding("", "key variance", problem, "Resampling allows for unequal variances by itself.", "note")

    observed = int((~np.isnan(plan.trial.outcome[:, -1])).sum())
    if diagnostics.primary == "bootstrap" and observed < FEW_OBSERVED:
        problem = (
            f"Only {observed} subjects have an endpoint, so the bootstrap's expanded t interval is conservative: "
            "in trials this small, a test at 5% rejects a true null well under 5% of the time, and loses power."
        )
        yield Finding("", "key inference", problem, "", "note")
