"""These lines frame every output: its header, subtitle, population and source, and the cautions on it."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version

from rtbmi.methods.multiplicity.findings import warnings_about_testing
from rtbmi.methods.wording import Description, upper_first
from rtbmi.schemas.findings import Finding, headlines, quoted
from rtbmi.schemas.study import Analysis
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.terms import conditions_named, method_name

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


def study_header(study: StudyResults) -> str:
    """Return the head of each page. What it says of a blinded or partial run comes first, so that it is never cut."""
    heading = study.settings.study
    return "".join(f"{word}. " for word, _ in study.notices) + page_header(f"Study {heading.id}", heading.title)


def notice(study: StudyResults) -> str:
    return " ".join(sentence for _, sentence in study.notices)


@cache  # Each look-up reads the package's metadata from disk.
def program_name() -> str:
    return f"rtbmi {version('rtbmi')}"


def source_line(source: str) -> str:
    return f"Source: {source}. Program: {program_name()}."


def analyses_named(sections: Sequence[Section]) -> str:
    noun = "Analyses" if len(sections) > 1 else "Analysis"
    return f"{noun} {', '.join(section.analysis.id for section in sections)}"


def analysis_subtitle(section: Section) -> str:
    return section.analysis.title or f"{section.data.parameter}: {method_name(section)}"


def distinct_subtitle(section: Section, study: StudyResults) -> str:
    """Return the subtitle, with the analysis's id if others share it, as those do that differ only in a variance."""
    subtitle = analysis_subtitle(section)
    is_shared = [analysis_subtitle(each) for each in study.sections].count(subtitle) > 1
    return f"{subtitle} (analysis {section.analysis.id})" if is_shared else subtitle


def analysis_name(section: Section, study: StudyResults) -> str:
    """Return the analysis's title for a row or a sentence, with its id if the title is shared, or else its id."""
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


def populations_named(sections: Sequence[Section]) -> str:
    """Name the populations of these analyses. Those that only narrow another of them by conditions are not listed."""
    conditions = [section.analysis.population_conditions.items() for section in sections]
    is_part = [any(other and other < own for other in conditions) for own in conditions]
    wholes = [each for each, part in zip(sections, is_part, strict=True) if not part]
    names = dict.fromkeys(population_name(each.analysis, each.data.labels) for each in wholes)
    return "; ".join(names) + ", or a subset in some analyses" * any(is_part)


def population_name(analysis: Analysis, labels: Mapping[str, str]) -> str:
    """Name a population by its first flag and then any further conditions, as in: Efficacy (EFFFL), with SEX = M."""
    conditions = dict(analysis.population_conditions)
    flag = next((column for column, values in conditions.items() if _is_flag(analysis, column, values)), None)
    if not flag:
        return f"Subjects with {conditions_named(conditions)}" if conditions else "All subjects"
    del conditions[flag]
    label = labels.get(flag.upper(), flag)
    from_label = label.removesuffix(" Flag").removesuffix(" Population")
    name = POPULATIONS.get(flag.upper()) if label.upper() == flag.upper() else from_label
    return (f"{name} ({flag})" if name else flag) + (f", with {conditions_named(conditions)}" if conditions else "")


def _is_flag(analysis: Analysis, column: str, values: Sequence[str]) -> bool:
    return column == analysis.population or (column.upper().endswith("FL") and tuple(values) == ("Y",))


def about_testing(study: StudyResults) -> list[Finding]:
    """Return the warnings on the testing procedure itself."""
    return warnings_about_testing(study.settings, {section.analysis.id: section.result for section in study.sections})


def tested_sections(study: StudyResults) -> list[Section]:
    tested = set(study.tables["testing.csv"]["analysis"])
    return [section for section in study.sections if section.analysis.id in tested]


def headlines_by_analysis(study: StudyResults, sections: Sequence[Section], most: int = 4) -> str:
    """Say which analyses have each caution, as in: interim results (in all); fallback to washout (in "RD")."""
    users: dict[str, dict[str, None]] = {}
    for section in sections:
        for finding in section.cautions:
            users.setdefault(finding.caution, {})[analysis_name(section, study)] = None
    return "; ".join(
        f"{headline} (in {'all' if len(names) == len(sections) > 1 else quoted(names, most)})"
        for headline, names in users.items()
    )


def caution_notes(study: StudyResults, sections: Sequence[Section], of_testing: bool = False) -> list[str]:
    """Return the footnote for a table with the conclusions of these analyses, if any of them has a caution."""
    if of_testing:
        found = [headlines(about_testing(study)), headlines_by_analysis(study, tested_sections(study), most=2)]
    elif len(sections) == 1:
        found = [headlines(sections[0].cautions)]
    else:
        found = [headlines_by_analysis(study, sections, most=2)]
    return [f"Caution: {'; '.join(filter(None, found))}. See the validation findings."] if any(found) else []
