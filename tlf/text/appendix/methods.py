"""The appendix's builder, and its paragraph on the data."""

from collections.abc import Iterator

from rtbmi.tlf.model import Output, Text
from rtbmi.tlf.results.section import Section, visit_name
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.appendix.imputation import imputation_sentences
from rtbmi.tlf.text.appendix.inference import inference_sentences
from rtbmi.tlf.text.appendix.strategies import strategy_sentences
from rtbmi.tlf.text.headings import analysis_subtitle
from rtbmi.tlf.text.terms import join_with_and


def methods_appendix(study: StudyResults) -> Iterator[Output]:
    parts = []
    for section in study.sections:
        paragraphs = [
            " ".join(_data_sentences(section)),
            " ".join([*imputation_sentences(section), *strategy_sentences(section)]),
            " ".join(inference_sentences(section)),
        ]
        parts.append((f"Analysis {section.analysis.id}. {analysis_subtitle(section)}", paragraphs))
    yield Output("Statistical Methods", Text(parts), kind="Appendix")


def _data_sentences(section: Section) -> Iterator[str]:
    analysis, trial = section.analysis, section.trial
    visits = join_with_and([visit_name(visit) for visit in trial.visits])
    yield f"The outcome was {section.data.parameter}, at {visits}."
    who = f"with {analysis.population} = Y" if analysis.population else "in the data"
    baseline = " who had a baseline value" if analysis.missing_baseline == "exclude" else ""
    yield f"The {len(trial.subjects)} subjects {who}{baseline} were analysed."
    if analysis.where:
        conditions = []
        for column, values in analysis.where.items():
            conditions.append(f"{column} = {' or '.join(value or 'blank' for value in values)}")
        yield f"Records were restricted to {join_with_and(conditions)}."
    if analysis.keep_dtypes:
        yield f"Records with DTYPE {join_with_and(analysis.keep_dtypes)} were treated as observed."
