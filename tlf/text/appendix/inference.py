"""The sentences on the analysis of the completed data, and on its standard errors and tests."""

from collections.abc import Iterator

from rtbmi.methods.estimators.cross_check import TOLERANCE
from rtbmi.methods.result import Resampling
from rtbmi.schemas.spelling import match_key
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.appendix.estimates import responder_sentences
from rtbmi.tlf.text.footnotes import abandoned_notes, ancova_note, margin_note
from rtbmi.tlf.text.numbers import level
from rtbmi.tlf.text.terms import INFERENCES, join_with_and, response_name
from rtbmi.tlf.text.tipping import worst_is_not_shifted

MOST_LOST = {"jackknife": 1, "bootstrap": 3}  # one bootstrap resample in twenty leaves out three given subjects


def inference_sentences(section: Section) -> Iterator[str]:
    analysis, diagnostics = section.analysis, section.result.diagnostics
    if len(section.trial.visits) > 1:
        yield "Each visit was analysed separately."
    yield ancova_note(section)
    yield from responder_sentences(section)
    if "rubin" in section.inferences and section.has_missing:
        responders = " (large-sample ones for responders)" if analysis.responder else ""
        yield f"Estimates were pooled by Rubin's rules with Barnard–Rubin degrees of freedom{responders}."
        if diagnostics.too_narrow:
            yield "For these data, those rules give a clearly smaller standard error than resampling does."
    yield from abandoned_notes(section)
    for resampling in diagnostics.resampling:
        yield from _resampling(section, resampling)
    yield from conclusion_sentences(section)
    if analysis.tipping:
        yield _tipping(section)
    responses = response_name(section).replace("change", "changes")
    yield f"One completed dataset's mean {responses} were refitted with statsmodels, and agreed to {TOLERANCE:.8f}."


def conclusion_sentences(section: Section) -> Iterator[str]:
    outside = " outside the testing procedure" if section.has_testing else ""
    yield f"Intervals are two-sided at {level(section.analysis.alpha)}, with no adjustment for multiplicity{outside}."
    if len(section.inferences) > 1:
        yield f"The primary inference is: {INFERENCES[section.primary_inference]}."
    if section.analysis.better:
        yield margin_note(section)


def _tipping(section: Section) -> str:
    analysis = section.analysis
    contrasts = {match_key(name): name for name in analysis.contrasts}
    shifted = [name for name in analysis.tipping if match_key(name) not in contrasts]
    of_contrasts = [f'"{contrasts[key]}"' for key in map(match_key, analysis.tipping) if key in contrasts]
    if of_contrasts:
        shifted.append(f"the arms with a positive weight in {' or '.join(of_contrasts)}")
    comparison = "difference or contrast" if of_contrasts else "difference"
    not_of_response = ", not of response" if analysis.responder else ""
    added_to = "δ was added to the imputed endpoints"
    if analysis.on_logs:
        added_to = "δ was added to the logs of the imputed endpoints"
    elif analysis.response == "percent-change":
        added_to = "δ percentage points were added to the imputed percent changes at the endpoint"
    return (
        f"To find tipping points of the {comparison} in mean {response_name(section)}{not_of_response}, "
        f"{added_to} of {join_with_and(shifted)}.{worst_is_not_shifted(section)}"
    )


def _resampling(section: Section, resampling: Resampling) -> Iterator[str]:
    analysis, models = section.analysis, section.result.diagnostics.models
    if resampling.inference == "jackknife":
        yield "The jackknife repeated the whole analysis without each subject in turn; its interval is normal."
    else:
        yield (
            f"The bootstrap drew {resampling.resamples} resamples of subjects within arm (seed {analysis.seed}) "
            f"and repeated the whole analysis; {resampling.failed or 'none'} of the resamples failed to fit. "
            "The interval is Qu and Dai's expanded t interval, and the p-value inverts it."
        )
    fewest = section.result.diagnostics.fewest_of_a_level
    if fewest and fewest <= MOST_LOST[resampling.inference]:
        values = "values" if fewest > 1 else "value"
        yield (
            f"A factor level had only {fewest} observed {values} in a fit at some visit; in a "
            "resample with none, it was given the average effect of the observed levels."
        )
    if resampling.ridge and not all(fit.ridge for fit in models):
        yield "Where few subjects had every visit, each resample was fitted under a weak ridge prior."
    if resampling.imputations and section.has_missing:
        source = " from its posterior" if models else ""
        if resampling.from_ml_fit:
            source = ", from its EM estimate in a model with gaps and from its posterior in any other"
        yield f"In each resample {resampling.imputations} imputations were drawn{source}."
    elif analysis.drawn and section.has_missing:
        yield (
            "As the estimate is linear in the imputed values, each resample used conditional means, and the "
            "estimate's squared Monte Carlo error was added to the variance."
        )
