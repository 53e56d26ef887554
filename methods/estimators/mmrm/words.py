"""Reports use these words for a mixed model for repeated measures."""

from math import sqrt

from rtbmi.methods.contract import Estimator
from rtbmi.methods.estimators.mean_words import IN_EACH_CELL, describe_means, weights_setting, where_means_are_taken
from rtbmi.methods.estimators.mmrm.cross_check import GLS_TOLERANCE
from rtbmi.methods.estimators.mmrm.settings import BASELINE, is_by_visit, mmrm_of
from rtbmi.methods.estimators.mmrm.structures import STRUCTURES
from rtbmi.methods.wording import (
    Description,
    FinishedAnalysis,
    Setting,
    adjusting_terms,
    baseline_name,
    counted,
    fixed,
    join_with_and,
    response_name,
)
from rtbmi.schemas.study.method import OBSERVED, RESAMPLING

OF_VALUES = "the values in the fit"
REFITTED = f"were refitted with statsmodels, given the fitted covariance, and agreed to {GLS_TOLERANCE:.6f}"

INFERENCE_NOTES = {
    "kenward-roger": "adjusted standard errors and degrees of freedom, without second derivatives of the covariance.",
    "satterthwaite": "the model's standard errors, with Satterthwaite's degrees of freedom.",
    "sandwich": "empirical standard errors, uncorrected, with Satterthwaite's degrees of freedom.",
}


def describe_mmrm(estimator: Estimator, finished: FinishedAnalysis) -> Description:
    """Return what the outputs say of an MMRM, with the covariance structure that was fitted and any that were left."""
    covariance, structure = _as_listed(finished) if finished.is_planned else _as_fitted(finished)
    response, terms = response_name(finished), _terms(finished)
    sentences = [
        estimator.method,
        covariance if finished.is_planned else _whose_covariance(finished),
        "Nothing is imputed: the model takes missing values to be missing at random.",
        *_where_means_are(finished, OF_VALUES),
        f"As a check, the estimates and the model's standard errors {REFITTED}.",
    ]
    return describe_means(
        estimator,
        finished,
        f"{_model(estimator, finished, '', OF_VALUES)} {covariance}",
        inference_notes=INFERENCE_NOTES,
        subgroup_model=f"MMRM, {IN_EACH_CELL}",
        analysed_by=[f"The {response} was analysed by a mixed model for repeated measures, on {terms}.", covariance],
        methods=[(estimator.title, sentences)],
        settings=_settings(finished, structure),
        in_place_of_imputation=f"MMRM, {structure}",
        model_name="MMRM",
        fit_remarks=_remarks(finished),
    )


def describe_on_completed(estimator: Estimator, finished: FinishedAnalysis) -> Description:
    """Return what the outputs say of an MMRM that is fitted to each completed dataset."""
    analysis, fit = finished.analysis, finished.result.diagnostics.mmrm
    response, terms = response_name(finished), _terms(finished)
    where, checked = " in the completed data", "the completed data"
    if analysis.drawn:
        where, checked = " in each completed dataset", "one completed dataset"
    # Where there are several datasets, the fit is that of one, and another may have fallen back where it did not.
    covariance, structure = _as_listed(finished) if analysis.drawn or finished.is_planned else _as_fitted(finished)
    is_whole = fit.observations == finished.trial.outcome.size if fit else OBSERVED not in finished.result.imputed_by
    of_whom = "" if is_whole else OF_VALUES

    of_covariance = covariance if finished.is_planned else _whose_covariance(finished)
    sentences = [estimator.method, of_covariance, *_where_means_are(finished, of_whom)]
    if not is_whole:
        sentences.append("The model takes the values that were left out to be missing at random.")
    fitted_variance = [inference for inference in finished.inferences if inference not in RESAMPLING]
    if fitted_variance:
        sentences.append(f"Variances{where} are the model's, with the degrees of freedom of {estimator.citation}.")
    sentences.append(f"As a check, the estimates and standard errors of {checked} {REFITTED}.")
    return describe_means(
        estimator,
        finished,
        f"{_model(estimator, finished, where, of_whom)} {covariance}",
        subgroup_model=f"{'' if analysis.draws_nothing else 'imputation and '}MMRM, {IN_EACH_CELL}",
        analysed_by=[
            f"The {response} was analysed{where} by a mixed model for repeated measures, on {terms}.",
            covariance,
        ],
        methods=[(f"{estimator.title} on completed data", sentences)],
        settings=_settings(finished, structure),
        inference_details=dict.fromkeys(fitted_variance, ", with the MMRM's variance and Satterthwaite's df"),
        model_name="MMRM",
        fit_remarks=_remarks(finished, f"Fit to {checked}. "),
    )


def _terms(finished: FinishedAnalysis) -> str:
    names = ["arm by visit"]
    for name in adjusting_terms(finished):
        is_own = is_by_visit(BASELINE if name == baseline_name(finished) else name, finished.analysis)
        names.append(f"{name} by visit" if is_own else name)
    return join_with_and(names)


def _model(estimator: Estimator, finished: FinishedAnalysis, where: str, of_whom: str) -> str:
    fitted = f"{estimator.title} of {response_name(finished)}{where}, by restricted maximum likelihood (REML)"
    return "; ".join(filter(None, [f"{fitted}, on {_terms(finished)}", where_means_are_taken(finished, of_whom)])) + "."


def _where_means_are(finished: FinishedAnalysis, of_whom: str) -> list[str]:
    sentence = where_means_are_taken(finished, of_whom)
    return [f"{sentence.replace('LS', 'Least-squares (LS)', 1)}."] if sentence else []


def _is_by_arm(finished: FinishedAnalysis) -> bool:
    fit = finished.result.diagnostics.mmrm
    return bool(fit.covariance_by_arm) if fit else mmrm_of(finished.analysis).by_arm


def _shared_by(finished: FinishedAnalysis) -> str:
    return "Covariance, separate for each arm" if _is_by_arm(finished) else "Covariance, common to all arms"


def _whose_covariance(finished: FinishedAnalysis) -> str:
    return "Each arm had a covariance of its own." if _is_by_arm(finished) else "One covariance served all arms."


def _in_short(structure: str, finished: FinishedAnalysis) -> str:
    return f"{STRUCTURES[structure].name} covariance{' by arm' if _is_by_arm(finished) else ''}"


def _as_listed(finished: FinishedAnalysis) -> tuple[str, str]:
    """Return a sentence on the structures in the order in which they are tried, and a short name for the first."""
    first, *others = mmrm_of(finished.analysis).covariance
    sentence = f"{_shared_by(finished)}: {STRUCTURES[first].name}"
    if others:
        sentence += f", or where that does not converge, {', or else '.join(STRUCTURES[key].name for key in others)}"
    return f"{sentence}.", _in_short(first, finished)


def _as_fitted(finished: FinishedAnalysis) -> tuple[str, str]:
    """Return the sentences on the structure that was fitted and on any that were tried before it, and its name."""
    fit = finished.result.diagnostics.mmrm
    assert fit
    sentences = [f"{_shared_by(finished)}: {STRUCTURES[fit.structure].name}."]
    for position, tried in enumerate(fit.left):
        when = "next" if position else "first"
        sentences.append(f"Tried {when}, and left: {STRUCTURES[tried.structure].name}, as {tried.reason}.")
    return " ".join(sentences), _in_short(fit.structure, finished)


def _settings(finished: FinishedAnalysis, structure: str) -> list[Setting]:
    """Return the lines of the table of settings. A plan must also fix the structures to fall back on."""
    has_fallback = finished.is_planned and len(mmrm_of(finished.analysis).covariance) > 1
    in_turn = [("Model", _as_listed(finished)[0])] if has_fallback else []
    return [("Model", f"MMRM on {_terms(finished)}; {structure}"), *in_turn, *weights_setting(finished.analysis)]


def _remarks(finished: FinishedAnalysis, opening: str = "") -> tuple[int, str]:
    """Return the fit's iterations, and what the table of diagnostics says of it. A plan has nothing to say yet."""
    fit = finished.result.diagnostics.mmrm
    if not fit:
        return 0, ""
    remarks = (
        f"{opening}{_as_fitted(finished)[0]} {fit.observations} values; "
        f"{counted(fit.covariance_parameters, 'covariance parameter')}; "
        f"−2 REML log-likelihood {fixed(fit.minus_2_log_likelihood, 1)}."
    )
    if sds := [f"{sqrt(covariance[-1][-1]):.4g} for {arm}" for arm, covariance in fit.covariance_by_arm.items()]:
        remarks += f" Residual SD at {finished.endpoint}: {join_with_and(sds)}."
    return fit.iterations, remarks
