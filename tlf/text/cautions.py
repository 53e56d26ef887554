"""The warnings that bear on conclusions, in the few words that stand beside those conclusions."""

from collections.abc import Sequence

from rtbmi.methods.multiplicity.findings import warnings_about_testing
from rtbmi.schemas.findings import Finding, headlines, quoted
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.headings import analysis_name


def about_testing(study: StudyResults) -> list[Finding]:
    """The warnings on the testing procedure itself."""
    return warnings_about_testing(study.settings, {section.analysis.id: section.result for section in study.sections})


def tested_sections(study: StudyResults) -> list[Section]:
    tested = set(study.tables["testing.csv"]["analysis"])
    return [section for section in study.sections if section.analysis.id in tested]


def headlines_by_analysis(study: StudyResults, sections: Sequence[Section], most: int = 4) -> str:
    """Says which analyses have each caution, as in: interim results (in all); fallback to washout (in "RD")."""
    users: dict[str, dict[str, None]] = {}
    for section in sections:
        for finding in section.cautions:
            users.setdefault(finding.caution, {})[analysis_name(section, study)] = None
    return "; ".join(
        f"{headline} (in {'all' if len(names) == len(sections) > 1 else quoted(names, most)})"
        for headline, names in users.items()
    )


def caution_notes(study: StudyResults, sections: Sequence[Section], of_testing: bool = False) -> list[str]:
    """The footnote of a table with the conclusions of these analyses, if any has a caution."""
    if of_testing:
        found = [headlines(about_testing(study)), headlines_by_analysis(study, tested_sections(study), most=2)]
    elif len(sections) == 1:
        found = [headlines(sections[0].cautions)]
    else:
        found = [headlines_by_analysis(study, sections, most=2)]
    return [f"Caution: {'; '.join(filter(None, found))}. See the validation findings."] if any(found) else []
