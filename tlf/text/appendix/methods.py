"""The appendix's builder, and its paragraph on the data."""

from collections.abc import Iterator

from rtbmi.tlf.model import Output, Text
from rtbmi.tlf.results.section import Section, visit_name
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.appendix.estimates import contrast_and_average_sentences, scale_sentences, subgroup_sentences
from rtbmi.tlf.text.appendix.imputation import imputation_sentences
from rtbmi.tlf.text.appendix.inference import inference_sentences
from rtbmi.tlf.text.appendix.mmrm import missing_value_sentences, mmrm_sentences
from rtbmi.tlf.text.appendix.strategies import strategy_sentences
from rtbmi.tlf.text.appendix.testing import procedure_sentences
from rtbmi.tlf.text.headings import analysis_subtitle
from rtbmi.tlf.text.terms import join_with_and


def methods_appendix(study: StudyResults) -> Iterator[Output]:
    parts = []
    for section in study.sections:
        parts.append((f"Analysis {section.analysis.id}. {analysis_subtitle(section)}", _paragraphs(section)))
    if testing := study.settings.testing:
        parts.append(("Multiplicity", [" ".join(procedure_sentences(testing, study.settings))]))
    yield Output("Statistical Methods", Text(parts), kind="Appendix")


def _paragraphs(section: Section) -> list[str]:
    if fit := section.result.diagnostics.mmrm:
        missing_values, analysis = [*missing_value_sentences(section)], mmrm_sentences(section, fit)
    else:
        missing_values = [*imputation_sentences(section), *strategy_sentences(section)]
        analysis = inference_sentences(section)
    topics = [
        _data_sentences(section),
        scale_sentences(section),
        missing_values,
        analysis,
        contrast_and_average_sentences(section),
        subgroup_sentences(section),
    ]
    return [paragraph for paragraph in map(" ".join, topics) if paragraph]


def _data_sentences(section: Section) -> Iterator[str]:
    analysis, trial = section.analysis, section.trial
    visits = join_with_and([visit_name(visit) for visit in trial.visits])
    yield f"The outcome was {section.data.parameter}, at {visits}."
    who = f"with {analysis.population} = Y" if analysis.population else "in the data"
    baseline = " who had a baseline value" if analysis.missing_baseline == "exclude" else ""
    subjects, left_out = f"{len(trial.subjects)} subjects {who}{baseline}", section.is_left_out.sum()
    if left_out:
        yield (
            f"Of the {subjects}, the model left out {left_out} with no value after baseline, "
            f"and analysed {len(trial.subjects) - left_out}."
        )
    else:
        yield f"The {subjects} were analysed."
    if analysis.where:
        conditions = []
        for column, values in analysis.where.items():
            conditions.append(f"{column} = {' or '.join(value or 'blank' for value in values)}")
        yield f"Records were restricted to {join_with_and(conditions)}."
    if analysis.keep_dtypes:
        yield f"Records with DTYPE {join_with_and(analysis.keep_dtypes)} were treated as observed."
