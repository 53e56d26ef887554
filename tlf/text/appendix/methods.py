"""The appendix's builder, and its opening on the primary analysis."""

from collections.abc import Iterator, Sequence
from functools import partial

from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.model import Output, Text
from rtbmi.tlf.results.section import Section, visit_name
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.appendix.estimates import further_estimates, scales
from rtbmi.tlf.text.appendix.imputation import imputation_methods
from rtbmi.tlf.text.appendix.inference import ancova_methods, inference_methods
from rtbmi.tlf.text.appendix.mmrm import mmrm_inferences, mmrm_methods
from rtbmi.tlf.text.appendix.paragraphs import Description, merged
from rtbmi.tlf.text.appendix.strategies import assumption_words, further_steps, strategy_methods
from rtbmi.tlf.text.appendix.testing import procedure_sentences
from rtbmi.tlf.text.mmrm import covariance_note, mmrm_terms
from rtbmi.tlf.text.numbers import level
from rtbmi.tlf.text.terms import (
    ESTIMATORS,
    inference_in_a_sentence,
    join_with_and,
    model_terms,
    records_used,
    response_name,
    strategy_names,
    whose_endpoint_was_due,
)


def methods_appendix(study: StudyResults) -> Iterator[Output]:
    sections = study.primary_first
    parts = {
        "Primary analysis": _primary_paragraphs(sections),
        "Missing values": [
            *merged(sections, partial(imputation_methods, sections)),
            *merged(sections, partial(strategy_methods, sections)),
            *merged(sections, further_steps),
        ],
        "Models": [*merged(sections, scales), *merged(sections, _models)],
        "Inference": merged(sections, _inferences),
        "Further estimates": merged(sections, further_estimates),
        "Multiplicity": [_multiplicity(study)],
    }
    text = Text([(heading, paragraphs) for heading, paragraphs in parts.items() if paragraphs])
    yield Output("Statistical Methods", text, kind="Appendix")


def _models(section: Section) -> Iterator[Description]:
    return mmrm_methods(section) if section.analysis.is_mmrm else ancova_methods(section)


def _inferences(section: Section) -> Iterator[Description]:
    return mmrm_inferences(section) if section.analysis.is_mmrm else inference_methods(section)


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
    analysis, response = section.analysis, response_name(section)
    if not section.has_missing:
        yield "No value was missing, so none was imputed."
    elif analysis.is_mmrm:
        yield "Nothing was imputed."
    else:
        how = f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator]
        yield f"Missing values were imputed ({how}) under this strategy: {strategy_names(section)}."
        if any(STRATEGIES[name].returns_to_mean for name in section.strategies):
            yield f"Values returned to {assumption_words(section)['target']}."

    if fit := section.result.diagnostics.mmrm:
        yield f"The {response} was analysed by a mixed model for repeated measures, on {mmrm_terms(section)}."
        yield covariance_note(fit)
    elif analysis.estimator != "direct":
        yield f"The {response} was analysed by analysis of covariance on {model_terms(section)}."
    inference = inference_in_a_sentence(section.primary_inference)
    yield f"Conclusions rest on two-sided {level(analysis.alpha)} intervals from {inference}."
