"""The imputation models, and what was drawn from them."""

from collections.abc import Iterator, Sequence

from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.appendix.paragraphs import Description


def imputation_methods(sections: Sequence[Section], section: Section) -> Iterator[Description]:
    """Those of one of the study's `sections`. What is done with gaps holds for all, so it is said if any has one."""
    if section.analysis.is_mmrm or not section.has_missing:
        return
    diagnostics = section.result.diagnostics
    with_gaps = any(fit.subjects_with_gaps for each in sections for fit in each.result.diagnostics.models)
    if diagnostics.models:
        yield "Imputation model", _model(section, with_gaps)
    if not section.analysis.drawn:
        mean = "No imputation was drawn: each missing value was replaced by the mean of its fitted distribution."
        yield "Conditional means", [mean]
    elif diagnostics.models:
        yield "Multiple imputation", _draws(with_gaps)
    if diagnostics.unseen_levels:
        unseen = (
            "A factor level with no observed value at a visit, among the subjects that a fit drew on, was given the "
            "average effect of the observed levels. The validation findings list such levels."
        )
        yield "Unobserved factor levels", [unseen]


def _model(section: Section, with_gaps: bool) -> Iterator[str]:
    yield (
        "Values were first taken to be missing at random (MAR), under a multivariate normal model in which each visit "
        "is regressed on the baseline, any further terms and the earlier visits."
    )
    if section.analysis.model == "common":
        yield "The arms shared one model, with their own means."
    else:
        yield "An arm that needed a model had its own."
    if with_gaps:
        yield "Any gap before a later observed value stayed MAR, and a model with gaps was fitted by the EM algorithm."
    if ridge := max(fit.ridge for fit in section.result.diagnostics.models):
        yield (
            f"Where too few subjects had every visit for a maximum-likelihood fit, the covariance had a ridge prior "
            f"worth {ridge:g} subjects (Schafer 1997, section 5.2.3), and the posterior mode stood in for that fit."
        )


def _draws(with_gaps: bool) -> Iterator[str]:
    yield "Each imputation had its own draw of the model's parameters."
    if with_gaps:
        yield "With gaps, that came from a chain of data augmentation of its own, started from the EM estimate."
