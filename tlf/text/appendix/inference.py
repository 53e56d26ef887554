"""The analysis of the completed data, and its standard errors and tests."""

from collections.abc import Iterator

from rtbmi.methods.estimators.cross_check import TOLERANCE
from rtbmi.methods.result import Resampling
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.appendix.paragraphs import Description
from rtbmi.tlf.text.terms import INFERENCES, resampled_within

MOST_LOST = {"jackknife": 1, "bootstrap": 3}  # one bootstrap resample in twenty leaves out three given subjects


def ancova_methods(section: Section) -> Iterator[Description]:
    if section.analysis.estimator == "direct":
        direct = (
            "An arm's estimate is its share of subjects still observed, times its maximum-likelihood mean response "
            "under missing at random, with no adjustment between arms."
        )
        yield "Direct likelihood", [direct]
    else:
        yield "Analysis of covariance (ANCOVA)", _ancova(section)


def _ancova(section: Section) -> Iterator[str]:
    yield (
        "The response at each visit was analysed separately, over all arms at once. Least-squares (LS) means are at "
        "the overall covariate means."
    )
    if section.analysis.interactions and "rubin" in section.inferences:
        yield "Where each arm had its own slopes, the variance allows for the estimated covariate means."
    yield f"As a check, one completed dataset was refitted with statsmodels, and agreed to {TOLERANCE:.8f}."


def inference_methods(section: Section) -> Iterator[Description]:
    if "rubin" in section.inferences:
        yield INFERENCES["rubin"], _rubin(section)
    for resampling in section.result.diagnostics.resampling:
        yield INFERENCES[resampling.inference], _resampling(section, resampling)


def _rubin(section: Section) -> Iterator[str]:
    if not section.has_missing:
        yield "With nothing imputed, standard errors and degrees of freedom are the ANCOVA's own."
        return
    yield "Estimates and variances were pooled over the imputations, with Barnard–Rubin degrees of freedom."
    if section.analysis.responder:
        yield "For responders, the large-sample degrees of freedom were used."
    if section.result.diagnostics.too_narrow:
        yield "For these data, the rules give a clearly smaller standard error than resampling does."


def _resampling(section: Section, resampling: Resampling) -> Iterator[str]:
    diagnostics = section.result.diagnostics
    if resampling.inference == "jackknife":
        yield "The whole analysis was repeated without each subject in turn."
    else:
        yield f"Subjects were resampled within {resampled_within(section)}, and the whole analysis was repeated."
        if section.analysis.strata:
            yield "The strata's sizes, and the arms' shares of them, were redrawn too."
    yield _interval(section.analysis.interval, resampling.inference)
    if section.analysis.interval == "robust-t" and resampling.inference == "bootstrap":
        yield "The standard error of a mean or its comparison is the resamples' interquartile range ÷ 1.349."
    if resampling.imputations and section.has_missing:
        source = " from its posterior" if diagnostics.models else ""
        if resampling.from_ml_fit:
            source = ", from its EM estimate in a model with gaps and from its posterior in any other"
        yield f"In each resample, imputations were drawn{source}."
    elif section.analysis.drawn and section.has_missing:
        yield (
            "As the estimate is linear in the imputed values, each resample used conditional means, and the "
            "estimate's squared Monte Carlo error was added to the variance."
        )
    fewest = diagnostics.fewest_of_a_level
    if fewest and fewest <= MOST_LOST[resampling.inference]:
        yield (
            "A factor level had very few observed values in a fit at some visit; in a resample with none, it was "
            "given the average effect of the observed levels."
        )
    if resampling.ridge and not all(fit.ridge for fit in diagnostics.models):
        yield "Where few subjects had every visit, each resample was fitted under a weak ridge prior."


def _interval(interval: str, inference: str) -> str:
    if interval != "expanded-t":
        return (
            "The interval is the estimate ± t × SE, with Satterthwaite's degrees of freedom from the number of "
            "subjects observed in each arm."
        )
    if inference == "jackknife":
        return "The interval is normal."
    return "The interval is Qu and Dai's expanded t interval, and the p-value inverts it."
