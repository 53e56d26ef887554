"""An analysis's scale, and what it estimates beyond each arm's mean at each visit."""

from collections.abc import Iterator

from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import Paragraph
from rtbmi.tlf.results import Section
from rtbmi.tlf.text.events import lender_name
from rtbmi.tlf.text.terms import inference_in_a_sentence
from rtbmi.tlf.text.tipping import without_tipping_points

INTERACTION_TESTS = {
    "rubin": "the D1 test of Li, Raghunathan and Rubin (1991)",
    "bootstrap": "a Wald test from the resamples' covariance, referred to Hotelling's T²",
    "jackknife": "a Wald χ² test from the resamples' covariance",
    "kenward-roger": "the scaled F test",
    "satterthwaite": "an F test",
    "sandwich": "an F test",
}


def scales(section: Section) -> Iterator[Paragraph]:
    if section.analysis.on_logs:
        logs = (
            "Natural logs of the outcome and its baseline were taken before any other step. Estimates and confidence "
            "limits were transformed back to ratios of geometric means. Standard errors are of the logs."
        )
        yield "Log scale", [logs]
    elif section.analysis.response == "percent-change":
        percent = (
            "The response was 100 × (value − baseline) / baseline, derived from the values as they were observed or "
            "filled in. Differences are in percentage points."
        )
        logs = "Logs of the outcome and its baseline were imputed, and the values were then transformed back."
        yield "Percent change", [logs, percent] if section.analysis.only_imputes_on_logs else [percent]


def further_estimates(section: Section) -> Iterator[Paragraph]:
    analysis = section.analysis
    if analysis.contrasts:
        yield "Contrasts of arms", _formed(section)
    if analysis.average:
        yield "Averages of visits", _averages(section)
    for description in section.descriptions[1:]:
        yield from description.methods
    if analysis.subgroups:
        yield "Subgroups", _subgroups(section)
    if analysis.tipping:
        yield "Tipping points", _tipping(section)


def _formed(section: Section) -> Iterator[str]:
    """Of a contrast or an average."""
    yield "Each has a standard error that allows for correlation among its parts."
    if model := section.observed_model:
        yield f"Each was formed from the {model.short_name}'s LS means and their covariance."
    else:
        yield "Each was formed within each completed dataset, and within any resample."


def _averages(section: Section) -> Iterator[str]:
    yield from _formed(section)
    yield "The visits had equal weights."
    if "rubin" in section.inferences:
        yield "Under Rubin's rules, an average is the ANCOVA of each subject's average response."


def _subgroups(section: Section) -> Iterator[str]:
    analysis = section.analysis
    yield (
        "Each subgroup variable had an analysis of its own, of the mean response at the endpoint, which leaves the "
        "main analysis as it is. A level too small to estimate is shown as such."
    )
    if model := section.observed_model:
        yield f"One {model.short_name} had a mean for each arm, level and visit."
    else:
        if section.result.diagnostics.models:
            yield "The variable joined the imputation model."
        if any(STRATEGIES[name].returns_to_mean for name in section.strategies):
            yield "The return to baseline was made within each level, with its means taken there."
            yield from subgroup_return_notes(section)
        slopes = "" if analysis.estimator == "direct" else ", and common slopes"
        yield f"One model had a mean for each arm and level{slopes}."
    for inference in section.inferences:
        test = interaction_test(section, inference)
        yield f"With {inference_in_a_sentence(inference)}, the interaction with arm was tested by {test}."
    for estimator in (each.estimator for each in section.descriptions[1:] if each.estimator.in_subgroups):
        yield (
            f"The {estimator.name} were estimated within each level by itself, and their interaction was tested for "
            "each arm, with Bonferroni's correction for the number of arms."
        )


def interaction_test(section: Section, inference: str) -> str:
    if inference == "rubin" and not section.endpoint_is_missing.any():
        return "an F test"
    is_like_bootstrap = inference == "jackknife" and section.analysis.interval != "expanded-t"
    return INTERACTION_TESTS["bootstrap" if is_like_bootstrap else inference]


def subgroup_return_notes(section: Section) -> Iterator[str]:
    """What `subgroup_return = "reference"` does and assumes, where it applies."""
    is_returned = any(STRATEGIES[name].returns_to_mean for name in section.strategies)
    if is_returned and section.analysis.subgroup_return == "reference":
        yield (
            f"A level returns to the baseline mean plus its distance from all levels in the {lender_name(section)} "
            "arm, which assumes that this arm is untreated."
        )


def _tipping(section: Section) -> Iterator[str]:
    yield (
        "A shift δ, on the scale of the response, was added to the imputed endpoints of one arm or two, but not to "
        "any worst outcome. The tipping point is the δ at which the conclusion is first lost."
    )
    if others := without_tipping_points(section):
        yield f"It is that of the mean, not of {others}."
