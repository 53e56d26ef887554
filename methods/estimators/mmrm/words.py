"""Reports use these words for a mixed model for repeated measures."""

from rtbmi.methods.contract import Estimator
from rtbmi.methods.estimators.mean_words import IN_EACH_CELL, describe_means, equal_weights, weights_setting
from rtbmi.methods.estimators.mmrm.cross_check import GLS_TOLERANCE
from rtbmi.methods.estimators.mmrm.model import BASELINE
from rtbmi.methods.estimators.mmrm.settings import is_by_visit
from rtbmi.methods.estimators.mmrm.structures import STRUCTURES
from rtbmi.methods.wording import (
    Description,
    FinishedAnalysis,
    baseline_name,
    counted,
    fixed,
    join_with_and,
    response_name,
)

INFERENCE_NOTES = {
    "kenward-roger": "adjusted standard errors and degrees of freedom, without second derivatives of the covariance.",
    "satterthwaite": "the model's standard errors, with Satterthwaite's degrees of freedom.",
    "sandwich": "empirical standard errors, uncorrected, with Satterthwaite's degrees of freedom.",
}


def describe_mmrm(estimator: Estimator, finished: FinishedAnalysis) -> Description:
    """Return what the outputs say of an MMRM, with the covariance structure that was fitted and any that were left."""
    analysis, fit = finished.analysis, finished.result.diagnostics.mmrm
    assert fit
    names = ["arm by visit"]
    for term in (BASELINE, *analysis.covariates, *analysis.factors):
        name = baseline_name(finished) if term == BASELINE else term
        names.append(f"{name} by visit" if is_by_visit(term, analysis) else name)
    response, terms = response_name(finished), join_with_and(names)

    covariance = f"Covariance, common to all arms: {STRUCTURES[fit.structure].name}."
    for position, tried in enumerate(fit.left):
        when = "next" if position else "first"
        covariance += f" Tried {when}, and left: {STRUCTURES[tried.structure].name}, as {tried.reason}."
    structure = f"{STRUCTURES[fit.structure].name} covariance"
    model = (
        f"{estimator.title} of {response}, by restricted maximum likelihood (REML), on {terms}; "
        f"LS means are at the covariate means of the values in the fit{equal_weights(analysis)}. {covariance}"
    )
    sentences = [
        estimator.method,
        "Nothing is imputed: the model takes missing values to be missing at random.",
        "Least-squares (LS) means are at the covariate means of the values in the fit.",
        "As a check, the estimates and the model's standard errors were refitted with statsmodels, given the fitted "
        f"covariance, and agreed to {GLS_TOLERANCE:.6f}.",
    ]
    remarks = (
        f"{covariance} {fit.observations} values; {counted(fit.covariance_parameters, 'covariance parameter')}; "
        f"−2 REML log-likelihood {fixed(fit.minus_2_log_likelihood, 1)}."
    )
    return describe_means(
        estimator,
        finished,
        model,
        inference_notes=INFERENCE_NOTES,
        subgroup_model=f"MMRM, {IN_EACH_CELL}",
        analysed_by=[f"The {response} was analysed by a mixed model for repeated measures, on {terms}.", covariance],
        methods=[(estimator.title, sentences)],
        settings=[("Model", f"MMRM on {terms}; {structure}"), *weights_setting(analysis)],
        in_place_of_imputation=f"MMRM, {structure}",
        fit_remarks=(fit.iterations, remarks),
    )
