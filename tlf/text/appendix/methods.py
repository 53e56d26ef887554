"""The appendix's paragraphs on the models and the inferences, and the builder that puts it together."""

from collections.abc import Iterator, Sequence
from functools import partial

from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import Paragraph, join_with_and, level, upper_first, visit_name
from rtbmi.tlf.model import Output, Text
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.appendix.estimates import further_estimates, scales
from rtbmi.tlf.text.appendix.paragraphs import merged
from rtbmi.tlf.text.appendix.strategies import assumption_words, further_steps, strategy_methods
from rtbmi.tlf.text.appendix.testing import procedure_sentences
from rtbmi.tlf.text.terms import (
    ESTIMATORS,
    INFERENCES,
    inference_in_a_sentence,
    records_used,
    resampled_within,
    strategy_names,
    whose_endpoint_was_due,
)

# --- The imputation models, and what was drawn from them.


def imputation_methods(sections: Sequence[Section], section: Section) -> Iterator[Paragraph]:
    """Those of one of the study's `sections`. What is done with gaps holds for all, so it is said if any has one."""
    if section.observed_model or not section.has_missing:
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


# --- The analysis of the completed data, and its standard errors and tests.

MOST_LOST = {"jackknife": 1, "bootstrap": 3}  # one bootstrap resample in twenty leaves out three given subjects


def inference_methods(section: Section) -> Iterator[Paragraph]:
    own = section.means.inference_notes
    yield from ((INFERENCES[name], [upper_first(own[name])]) for name in section.inferences if name in own)
    if "rubin" in section.inferences:
        yield INFERENCES["rubin"], _rubin(section)
    for resampling in section.result.diagnostics.resampling:
        yield INFERENCES[resampling.inference], _resampling(section, resampling)


def _rubin(section: Section) -> Iterator[str]:
    if not section.has_missing:
        yield "With nothing imputed, standard errors and degrees of freedom are the ANCOVA's own."
        return
    yield "Estimates and variances were pooled over the imputations, with Barnard–Rubin degrees of freedom."
    for estimator in (each.estimator for each in section.descriptions if not each.estimator.has_residual_df):
        yield f"For {estimator.name}, the large-sample degrees of freedom were used."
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


# --- The appendix's builder, and its opening on the primary analysis.


def methods_appendix(study: StudyResults) -> Iterator[Output]:
    sections = study.primary_first
    parts = {
        "Primary analysis": _primary_paragraphs(sections),
        "Missing values": [
            *merged(sections, partial(imputation_methods, sections)),
            *merged(sections, partial(strategy_methods, sections)),
            *merged(sections, further_steps),
        ],
        "Models": [*merged(sections, scales), *merged(sections, lambda section: section.means.methods)],
        "Inference": merged(sections, inference_methods),
        "Further estimates": merged(sections, further_estimates),
        "Multiplicity": [_multiplicity(study)],
    }
    text = Text([(heading, paragraphs) for heading, paragraphs in parts.items() if paragraphs])
    yield Output("Statistical Methods", text, kind="Appendix")


def _multiplicity(study: StudyResults) -> str:
    if testing := study.settings.testing:
        return " ".join(procedure_sentences(testing, study.settings))
    return "No interval or p-value is adjusted for multiplicity."


def _primary_paragraphs(sections: Sequence[Section]) -> list[str]:
    primary = sections[0]
    others = ", and how each other analysis differs" if len(sections) > 1 else ""
    rest = f"The table of settings, which follows this appendix, has the details{others}."
    return [" ".join(_data_sentences(primary)), " ".join([*_method_sentences(primary), rest])]


def _data_sentences(section: Section) -> Iterator[str]:
    analysis, trial = section.analysis, section.trial
    visits = join_with_and([visit_name(visit) for visit in trial.visits])
    yield f"The outcome was {section.data.parameter}, at {visits}."
    who = f"with {analysis.population} = Y" if analysis.population else "in the data"
    baseline = " who had a baseline value" if analysis.missing_baseline == "exclude" else ""
    baseline += whose_endpoint_was_due(section).removeprefix(",")
    subjects, left_out = f"{len(trial.subjects)} subjects {who}{baseline}", section.is_left_out.sum()
    if left_out:
        yield (
            f"Of the {subjects}, the model left out {left_out} with no value after baseline, "
            f"and analysed {len(trial.subjects) - left_out}."
        )
    else:
        yield f"The {subjects} were analysed."
    yield from records_used(section)


def _method_sentences(section: Section) -> Iterator[str]:
    analysis = section.analysis
    if not section.has_missing:
        yield "No value was missing, so none was imputed."
    elif section.observed_model:
        yield "Nothing was imputed."
    else:
        how = f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator]
        yield f"Missing values were imputed ({how}) under this strategy: {strategy_names(section)}."
        if any(STRATEGIES[name].returns_to_mean for name in section.strategies):
            yield f"Values returned to {assumption_words(section)['target']}."

    for description in section.descriptions:
        yield from description.analysed_by
    inference = inference_in_a_sentence(section.primary_inference)
    yield f"Conclusions rest on two-sided {level(analysis.alpha)} intervals from {inference}."
