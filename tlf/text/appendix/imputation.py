"""The sentences on the imputation models, and on what was drawn from them."""

from collections.abc import Iterator

from rtbmi.methods.result import ModelFit
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import join_with_and


def imputation_sentences(section: Section) -> Iterator[str]:
    analysis, diagnostics = section.analysis, section.result.diagnostics
    if not section.has_missing:
        yield "No value was missing, so none was imputed."
        return
    if diagnostics.models:
        yield _model_sentence(section)
        yield from _ridge_prior(section)
        yield from _gaps(section)
    if analysis.drawn:
        posterior = ", each with its own draw of the model's parameters" if diagnostics.models else ""
        yield f"There were {analysis.imputations} imputations{posterior} (seed {analysis.seed})."
    else:
        yield "No imputation was drawn: each missing value was replaced by the mean of its fitted distribution."
    if diagnostics.unseen_levels:
        yield (
            "A factor level with no observed value at a visit, among the subjects that a fit drew on, was given the "
            "average effect of the observed levels. The validation findings list such levels."
        )


def _model_sentence(section: Section) -> str:
    trial = section.trial
    terms = ["the baseline", *(term.name for term in trial.terms)]
    if len(trial.visits) > 1:
        terms.append("the earlier visits")
    predictors = join_with_and(terms)
    if trial.ancillary:
        predictors += f", and on {join_with_and(list(trial.ancillary))} at that visit and earlier ones"
    modelled = list(dict.fromkeys(fit.name for fit in section.result.diagnostics.models))
    if section.analysis.model == "common":
        whose = "The arms had their own means in one multivariate normal imputation model"
    elif len(modelled) == len(trial.arms):
        whose = "Each arm had its own multivariate normal imputation model"
    else:
        each = " each" if len(modelled) > 1 else ""
        whose = f"Only {join_with_and(modelled)} needed a multivariate normal imputation model{each}"
    return f"{whose}, with each visit regressed on {predictors}."


def _ridge_prior(section: Section) -> Iterator[str]:
    fits = [fit for fit in section.result.diagnostics.models if fit.ridge]
    if not fits:
        return
    yield (
        f"In {join_with_and([_model_name(fit) for fit in fits])}, too few subjects had every visit for a "
        f"maximum-likelihood fit, so the covariance had a ridge prior worth {fits[0].ridge:g} subjects "
        "(Schafer 1997, section 5.2.3), and the posterior mode stood in for that fit."
    )


def _gaps(section: Section) -> Iterator[str]:
    fits = [fit for fit in section.result.diagnostics.models if fit.subjects_with_gaps]
    if not fits:
        return
    how = "the EM algorithm"
    if section.analysis.drawn:
        how = "data augmentation started from the EM estimate, with a separate chain for each imputation"
    details = "; ".join(map(_gap_details, fits))
    yield f"Gaps before a later observed value were taken as missing at random, and handled by {how} ({details})."


def _gap_details(fit: ModelFit) -> str:
    subjects = "subjects" if fit.subjects_with_gaps > 1 else "subject"
    convergence = f"EM converged in {fit.em_iterations} iterations at rate {fixed(fit.em_rate, 2)}"
    chains = f", chains of {fit.augmentation_steps} steps" if fit.augmentation_steps else ""
    return f"{_model_name(fit)}: {fit.subjects_with_gaps} {subjects}, {convergence}{chains}"


def _model_name(fit: ModelFit) -> str:
    return f"{fit.name} on treatment" if fit.on_treatment else fit.name
