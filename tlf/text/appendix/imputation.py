"""The imputation models, and what was drawn from them."""

from collections.abc import Iterator

from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.appendix.paragraphs import Description


def imputation_methods(section: Section) -> Iterator[Description]:
    if section.analysis.is_mmrm or not section.has_missing:
        return
    diagnostics = section.result.diagnostics
    if diagnostics.models:
        yield "Imputation model", _model(section)
    if not section.analysis.drawn:
        mean = "No imputation was drawn: each missing value was replaced by the mean of its fitted distribution."
        yield "Conditional means", [mean]
    elif diagnostics.models:
        yield "Multiple imputation", _draws(section)
    if diagnostics.unseen_levels:
        unseen = (
            "A factor level with no observed value at a visit, among the subjects that a fit drew on, was given the "
            "average effect of the observed levels. The validation findings list such levels."
        )
        yield "Unobserved factor levels", [unseen]


def _model(section: Section) -> Iterator[str]:
    yield (
        "Values were first taken to be missing at random (MAR), under a multivariate normal model in which each visit "
        "is regressed on the baseline, any further terms and the earlier visits."
    )
    if section.analysis.model == "common":
        yield "The arms shared one model, with their own means."
    else:
        yield "An arm that needed a model had its own."
    if _has_gaps(section):
        yield "Gaps before a later observed value stayed MAR, and a model with gaps was fitted by the EM algorithm."
    if ridge := max(fit.ridge for fit in section.result.diagnostics.models):
        yield (
            f"Where too few subjects had every visit for a maximum-likelihood fit, the covariance had a ridge prior "
            f"worth {ridge:g} subjects (Schafer 1997, section 5.2.3), and the posterior mode stood in for that fit."
        )


def _draws(section: Section) -> Iterator[str]:
    yield "Each imputation had its own draw of the model's parameters."
    if _has_gaps(section):
        yield "With gaps, that came from a chain of data augmentation of its own, started from the EM estimate."


def _has_gaps(section: Section) -> bool:
    return any(fit.subjects_with_gaps for fit in section.result.diagnostics.models)
