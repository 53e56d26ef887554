"""The sentences on an analysis's scale, and on what it estimates beyond each arm's mean at each visit."""

from collections.abc import Iterator

from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.estimates import averages_note, contrasts_note
from rtbmi.tlf.text.responders import no_response_notes
from rtbmi.tlf.text.terms import INFERENCES, join_with_and, response_name

INTERACTION_TESTS = {
    "rubin": "the D1 test of Li, Raghunathan and Rubin (1991)",
    "bootstrap": "a Wald test from the resamples' covariance, referred to Hotelling's T²",
    "jackknife": "a Wald χ² test from the resamples' covariance",
    "kenward-roger": "the scaled F test",
    "satterthwaite": "an F test",
    "sandwich": "an F test",
}


def scale_sentences(section: Section) -> Iterator[str]:
    analysis = section.analysis
    is_imputed = section.has_missing and not analysis.is_mmrm
    if analysis.on_logs:
        steps = "imputation and analysis were" if is_imputed else "the analysis was"
        yield f"Natural logs of the outcome and its baseline were taken first, so that {steps} on the log scale."
        yield (
            "Estimates and confidence limits were transformed back to ratios of geometric means. "
            "Standard errors are of the logs."
        )
    elif analysis.response == "percent-change":
        when = ", derived after the values were imputed" if is_imputed else ""
        yield f"The response was the percent change, 100 × (value − baseline) / baseline{when}."
        yield "Differences are in percentage points."


def contrast_and_average_sentences(section: Section) -> Iterator[str]:
    analysis = section.analysis
    sums = []
    if analysis.contrasts:
        yield contrasts_note(section)
        sums.append("contrast")
    if analysis.average:
        yield averages_note(section)
        sums.append("average")
    if not sums:
        return
    where = "within each completed dataset"
    if analysis.is_mmrm:
        where = "from the model's LS means and their covariance"
    elif section.result.diagnostics.resampling:
        where += " and each resample"
    yield f"Each {' and '.join(sums)} was formed {where}, so its standard error allows for correlation among its parts."
    if analysis.average and "rubin" in section.inferences:
        yield f"Under Rubin's rules, an average is the ANCOVA of each subject's average {response_name(section)}."


def responder_sentences(section: Section) -> Iterator[str]:
    rules = section.analysis.responder_rules
    if not rules:
        return
    source = "each completed dataset" if any(rule.missing == "impute" for rule in rules) else "the observed values"
    by_rules = f" by each of {len(rules)} rules" if len(rules) > 1 else ""
    yield f"Response was derived from {source}{by_rules}, and analysed as its table's footnotes describe."
    yield from no_response_notes(section)


def subgroup_sentences(section: Section) -> Iterator[str]:
    analysis = section.analysis
    if not analysis.subgroups:
        return
    each = "Each of " if len(analysis.subgroups) > 1 else ""
    yield (
        f"{each}{join_with_and(analysis.subgroups)} had a subgroup analysis of its own, of the mean "
        f"{response_name(section)} at {section.endpoint}, which leaves the main analysis as it is."
    )
    if analysis.is_mmrm:
        yield "One mixed model had a mean for each arm, level and visit."
    else:
        yield from _subgroup_imputation(section)
        slopes = "" if analysis.estimator == "direct" else ", and common slopes"
        yield f"One model had a mean for each arm and level{slopes}."
    yield f"The interaction of arm and subgroup was tested by {_interaction_tests(section)}."
    yield "A level too small to estimate is shown as such."


def _subgroup_imputation(section: Section) -> Iterator[str]:
    if section.result.diagnostics.models:
        yield "The subgroup joined the imputation model."
    if any(STRATEGIES[name].returns_to_mean for name in section.strategies):
        yield "The return to baseline was made within each level, with its means taken there."


def _interaction_tests(section: Section) -> str:
    tests = INTERACTION_TESTS if section.endpoint_is_missing.any() else {**INTERACTION_TESTS, "rubin": "an F test"}
    return join_with_and([f"{tests[inference]} ({INFERENCES[inference]})" for inference in section.inferences])
