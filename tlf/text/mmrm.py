"""The sentences on a mixed model for repeated measures."""

from collections.abc import Iterator

from rtbmi.methods.estimators.mmrm.structures import STRUCTURES
from rtbmi.methods.result import MixedModelFit
from rtbmi.schemas.spelling import match_key
from rtbmi.tlf.results import Section
from rtbmi.tlf.text.terms import baseline_name, join_with_and, response_name

INFERENCE_NOTES = {
    "kenward-roger": (
        "Kenward–Roger: adjusted standard errors and degrees of freedom, without second derivatives of the covariance."
    ),
    "satterthwaite": "Satterthwaite: the model's standard errors, with Satterthwaite's degrees of freedom.",
    "sandwich": "Sandwich: empirical standard errors, uncorrected, with Satterthwaite's degrees of freedom.",
}


def mmrm_note(section: Section, fit: MixedModelFit) -> str:
    analysis = section.analysis
    equal = ", with equal weights for factor levels" if analysis.factors and analysis.lsmeans == "equal" else ""
    return (
        f"Mixed model for repeated measures (MMRM) of {response_name(section)}, by restricted maximum likelihood "
        f"(REML), on {mmrm_terms(section)}; LS means are at the covariate means of the values in the fit{equal}. "
        f"{covariance_note(fit)}"
    )


def mmrm_terms(section: Section) -> str:
    analysis = section.analysis
    by_visit = set(map(match_key, analysis.mmrm.by_visit))
    terms = ["arm by visit"]
    for term in ("baseline", *analysis.covariates, *analysis.factors):
        name = baseline_name(section) if term == "baseline" else term
        terms.append(f"{name} by visit" if match_key(term) in by_visit else name)
    return join_with_and(terms)


def covariance_note(fit: MixedModelFit) -> str:
    return " ".join([f"Covariance, common to all arms: {STRUCTURES[fit.structure].name}.", *_structures_left(fit)])


def _structures_left(fit: MixedModelFit) -> Iterator[str]:
    for position, tried in enumerate(fit.left):
        when = "next" if position else "first"
        yield f"Tried {when}, and left: {STRUCTURES[tried.structure].name}, as {tried.reason}."
