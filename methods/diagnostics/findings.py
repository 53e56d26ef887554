"""Findings about an analysis itself: what it had to do, and how far its intervals can be trusted."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.diagnostics.distributions import about_few_responders, about_skewness, about_spread_kept
from rtbmi.methods.diagnostics.dropout import about_dilution, about_unequal_dropout
from rtbmi.methods.diagnostics.estimates import about_estimates
from rtbmi.methods.diagnostics.events import about_events
from rtbmi.methods.diagnostics.imbalance import (
    WORTH_RESAMPLING,
    about_strata,
    imbalance_finding,
    imbalance_share,
    unequal_baselines,
)
from rtbmi.methods.diagnostics.unequal_variances import TOO_NARROW, about_unequal_variances
from rtbmi.methods.inference.bootstrap import variance_from_quartiles
from rtbmi.methods.inference.fallback import failures, remedy_for_failures
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Diagnostics
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, caution, quoted

NAMES = {"rubin": "Rubin's rules", "bootstrap": "the bootstrap", "jackknife": "the jackknife"}
# Endpoints in all arms. With fewer, `interval = "expanded-t"` is over 7% off the width of a plain t interval.
FEW_OBSERVED = {"bootstrap": 50, "jackknife": 20}
# The resamples' SD over that from their quartiles. With so many resamples, chance alone does not make it so large.
WILD, ENOUGH_FOR_QUARTILES = 1.5, 150


def about_analysis(plan: Plan, diagnostics: Diagnostics, inferences: Inferences, shifts: Floats) -> tuple[Finding, ...]:
    """The warnings and notes about an analysis by imputation. `shifts` are from `dropout_shifts`.

    The findings name neither the file nor the analysis, which the caller knows and adds.
    """
    primary = diagnostics.primary
    found = (
        *_priors(diagnostics),
        *_inference(plan, diagnostics),
        *_small_trial(plan, primary),
        *_wild_resamples(plan, inferences, primary),
        imbalance_finding(plan),
        unequal_baselines(plan),
        *about_strata(plan, list(inferences.pooled), primary),
        *about_unequal_dropout(plan, inferences, primary, shifts),
        *about_dilution(plan, inferences, primary),
        *about_skewness(plan),
        *about_few_responders(plan, inferences, primary),
        *about_spread_kept(plan),
        *about_estimates(plan),
        *about_events(plan),
    )
    return tuple(dict.fromkeys(filter(None, found)))


def _priors(diagnostics: Diagnostics) -> Iterator[Finding]:
    remedy = "It draws the correlations among visits a little towards zero. With fewer visits it may not be needed."
    for fit in (fit for fit in diagnostics.models if fit.ridge):
        problem = (
            "So few subjects have every visit that the imputation model has no maximum-likelihood fit. "
            f"A weak ridge prior, worth {fit.ridge:g} subjects, was used."
        )
        yield caution("ridge prior", f"imputation model of {fit.name}", problem, remedy)
    for used in diagnostics.resampling:
        if used.ridge and used.inference in (failed.inference for failed in diagnostics.abandoned):
            problem = f"So few subjects have every visit that {NAMES[used.inference]} needed a weak ridge prior."
            yield caution("ridge prior", "key inference", problem, remedy)


def _inference(plan: Plan, diagnostics: Diagnostics) -> Iterator[Finding]:
    used = [resampling.inference for resampling in diagnostics.resampling]
    if diagnostics.abandoned and not plan.method.inference_listed and used != ["bootstrap"]:
        instead = "The jackknife is used instead." if used else "Only Rubin's rules are used."
        if not used and plan.returns_to_mean:
            verdict = "may be too narrow" if imbalance_share(plan) > WORTH_RESAMPLING else "are likely to be too wide"
            instead += f" With these data their intervals {verdict}."
        problem = f"{failures(diagnostics.abandoned)}. {instead}"
        yield caution("fallback inference", "key inference", problem, remedy_for_failures(plan))

    for narrow in diagnostics.too_narrow if diagnostics.primary == "rubin" else ():
        problem = (
            "Rubin's rules are primary, but too narrow for these data: the SE of the mean difference for "
            f"{quoted([narrow.arm])} is {narrow.rubin_se:#.3g} by them, "
            f"and {narrow.resampled_se:#.3g} by {NAMES[narrow.inference]}."
        )
        yield caution(TOO_NARROW, "key inference", problem, f'Set inference = ["{narrow.inference}", "rubin"].')

    has_one_variance = plan.method.variance == "model" and not plan.method.interactions
    if has_one_variance and diagnostics.primary == "rubin" and not diagnostics.too_narrow:
        yield from about_unequal_variances(plan, "key variance", 'Set variance = "hc3", or make the bootstrap primary.')

    if plan.method.variance != "model" and diagnostics.primary != "rubin":
        problem = f"Only Rubin's rules use it, and the primary inference is {NAMES[diagnostics.primary]}."
        yield Finding("", "key variance", problem, "Resampling allows for unequal variances by itself.", "note")


def _small_trial(plan: Plan, primary: str) -> Iterator[Finding]:
    """A warning in a small trial, where the paper's interval is too wide and the jackknife's normal one too narrow."""
    observed = int((~np.isnan(plan.trial.outcome[:, -1])).sum())
    if plan.method.interval != "expanded-t" or observed >= FEW_OBSERVED.get(primary, 0):
        return
    if primary == "bootstrap":
        headline, fault = "interval too wide", "the bootstrap's expanded t interval is conservative"
        effect = "well under 5% of the time, and loses power"
    else:
        headline, fault, effect = TOO_NARROW, "the jackknife's normal interval is too narrow", "too often"
    problem = (
        f"Only {observed} subjects have an endpoint, so {fault}: in trials this small, a test at 5% rejects a true "
        f"null {effect}."
    )
    yield caution(headline, "key interval", problem, 'Set interval = "t".')


def _wild_resamples(plan: Plan, inferences: Inferences, primary: str) -> Iterator[Finding]:
    """A warning if a few wild resamples rule the SE of some comparison of means at the endpoint."""
    if primary != "bootstrap" or plan.method.interval == "robust-t":
        return
    replicates, endpoint = inferences.resampled[primary].replicates.estimates, len(plan.trial.visits) - 1
    for quantity, own in zip(plan.quantities, replicates, strict=True):
        if not quantity.measure.of_mean or quantity.visit != endpoint or len(own) < ENOUGH_FOR_QUARTILES:
            continue
        plain, robust = own.std(), np.sqrt(variance_from_quartiles(own))
        if plain > WILD * robust > 0:
            problem = (
                f'A few wild resamples make the standard error for "{quantity.arm_name(plan.trial)}" {plain:#.3g}, '
                f"where the middle half of them imply {robust:#.3g}. The usual cause is too few subjects for some "
                "regression, so that a resample barely determines it."
            )
            yield caution("interval too wide", "key interval", problem, 'Set interval = "robust-t".')
            return
