"""The lines that frame every output: the page's header, the subtitle, the population and the source."""

from collections.abc import Sequence
from importlib.metadata import version

from rtbmi.methods.wording import Description, lower_first, upper_first
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.terms import method_name

# ADaM's standard flags, for files that have no labels.
POPULATIONS = {
    "ITTFL": "Intent-To-Treat",
    "FASFL": "Full Analysis Set",
    "SAFFL": "Safety",
    "PPROTFL": "Per-Protocol",
    "RANDFL": "Randomized",
}


def page_header(name: str, title: str) -> str:
    return f"{name}: {title}" if title else name


def source_line(source: str) -> str:
    return f"Source: {source}. Program: rtbmi {version('rtbmi')}."


def analyses_named(sections: Sequence[Section]) -> str:
    noun = "Analyses" if len(sections) > 1 else "Analysis"
    return f"{noun} {', '.join(section.analysis.id for section in sections)}"


def analysis_subtitle(section: Section) -> str:
    return section.analysis.title or f"{section.data.parameter}: {method_name(section)}"


def distinct_subtitle(section: Section, study: StudyResults) -> str:
    """With the analysis's id if others have the same, as those do that differ only in a variance."""
    subtitle = analysis_subtitle(section)
    is_shared = [analysis_subtitle(each) for each in study.sections].count(subtitle) > 1
    return f"{subtitle} (analysis {section.analysis.id})" if is_shared else subtitle


def analysis_name(section: Section, study: StudyResults) -> str:
    """For a row or a sentence: its title, with its id if another has the same. Without a title, its id."""
    analysis = section.analysis
    if not analysis.title:
        return analysis.id
    is_shared = [each.analysis.title for each in study.sections].count(analysis.title) > 1
    return f"{analysis.title} ({analysis.id})" if is_shared else analysis.title


def title_and_id(section: Section) -> str:
    analysis = section.analysis
    return f"{analysis.title} (analysis {analysis.id})" if analysis.title else f"Analysis {analysis.id}"


def estimator_subtitle(section: Section, description: Description) -> str:
    """Return a subtitle for an estimator that treats missing values otherwise than the means do, or else nothing."""
    own_ways = [variable.missing_values for variable in description.variables]
    if section.analysis.title or not any(own_ways):
        return ""
    own_way = " or ".join(dict.fromkeys(filter(None, own_ways)))
    if all(own_ways):
        return f"{section.parameter}: {upper_first(own_way)}"
    return f"{analysis_subtitle(section)}; for some rules, {own_way}"


def dataset_subtitle(sections: Sequence[Section], study: StudyResults) -> str:
    """Of the data that these analyses share. It names them if the study's other analyses use other data."""
    parameter = sections[0].data.parameter
    if len(study.by_dataset) == 1:
        return parameter
    return f"{parameter} ({lower_first(analyses_named(sections))})"


def populations_named(sections: Sequence[Section]) -> str:
    return "; ".join(dict.fromkeys(map(_population_name, sections)))


def _population_name(section: Section) -> str:
    flag, label = section.analysis.population, section.data.population
    if not flag:
        return "All subjects"
    name = POPULATIONS.get(flag.upper()) if label == flag else label.removesuffix(" Flag").removesuffix(" Population")
    return f"{name} ({flag})" if name else flag
