"""The report's first page answers a reviewer's first questions, and says where to read more. Start at `first_page`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from rtbmi.methods.monitoring.figures import Monitoring
from rtbmi.methods.wording import counted, fixed, join_with_and, upper_first
from rtbmi.schemas.findings import Finding, cautions_among, headlines, quoted
from rtbmi.schemas.outputs import DUMMY_ARMS, Changes
from rtbmi.schemas.study import Study
from rtbmi.tlf.model import Answer, Output, Paper
from rtbmi.tlf.monitoring.sentences import (
    discontinuation_sentences,
    dry_run_sentences,
    feasibility_sentences,
    follow_up_sentences,
    trend_sentences,
)
from rtbmi.tlf.overview.conclusions import (
    primary_comparisons,
    primary_result,
    sensitivity_paragraphs,
    testing_sentences,
)
from rtbmi.tlf.overview.deviations import plan_paragraphs
from rtbmi.tlf.render.fonts import SIZE, wrap
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.tables.validation import FLIPPED, has_conclusions_to_compare
from rtbmi.tlf.text.filled_values import assumptions, filled_terms_notes
from rtbmi.tlf.text.headings import (
    about_testing,
    headlines_by_analysis,
    page_header,
    populations_named,
    source_line,
    tested_sections,
    title_and_id,
)
from rtbmi.tlf.text.terms import inference_in_a_sentence, method_name, whose_endpoint_was_due

# These sizes are those of report.css, in points.
MARGINS_AND_TITLE = 72 * 2.2 + 21
QUESTION_WIDTH, PADDING, BETWEEN_PARAGRAPHS = 100, 6.5, 2
SEE_ALSO = " See Table 14.2.1.1,"  # as wide as a link may be


def _fits_on_a_page(answers: Sequence[Answer], paper: Paper) -> bool:
    height = 0.0
    for answer in answers:
        size, line_height = (12, 14) if answer.is_narrative else (10, 12)
        width = (paper.text_width - QUESTION_WIDTH) * SIZE / size  # `wrap` measures in the tables' size
        *paragraphs, last = answer.paragraphs
        texts = [*paragraphs, last + SEE_ALSO * len(answer.see)]
        lines = sum(1 + wrap(text, width).count("\n") for text in texts) + answer.is_the_run
        height += PADDING + line_height * lines + BETWEEN_PARAGRAPHS * (len(paragraphs) + answer.is_the_run)
    return height <= 72 * paper.height - MARGINS_AND_TITLE


# Tried in turn until the page fits: the most comparisons that a sentence gives, and the fewest warnings to quote.
LENGTHS = ((6, 4), (3, 3), (2, 2), (1, 1))
# If even the last of those has no room for every deviation from a locked plan, these numbers of them are tried.
MOST_DEVIATIONS = (24, 16, 12, 8, 5, 3, 1)


def first_page(study: StudyResults, outputs: Sequence[Output], paper: Paper) -> list[Answer]:
    """Return the page's answers, which refer to the report's `outputs`. What does not fit is only counted.

    Deviations from a locked plan are the last to be cut short.
    """
    findings = dict.fromkeys(study.primary_first[0].data.findings if study.sections else ())
    warnings = [finding for finding in findings if finding.severity == "warning" and not finding.caution]
    warnings.sort(key=lambda finding: bool(finding.file))  # those about the data, which name a file, go last
    if study.monitoring:
        warnings = [*study.monitoring.follow_up.findings, *warnings]
    tries: list[tuple[int, int, int | None]] = [(*lengths, None) for lengths in LENGTHS]
    tries += [(*LENGTHS[-1], deviations) for deviations in MOST_DEVIATIONS] if study.locked_plan else []
    for most, fewest, deviations in tries:
        answers = list(_about_the_run(study, outputs, deviations))
        if study.monitoring:
            answers += _monitored(study, study.monitoring, outputs, most)
        else:
            answers += _found(study, outputs, most)
        for shown in reversed(range(min(fewest, len(warnings)), len(warnings) + 1)):
            paragraphs = list(_warning_paragraphs(study, warnings, shown))
            page = [*answers, Answer("Warnings", paragraphs, _labels(outputs, "findings"))]
            if _fits_on_a_page(page, paper):
                return page
    return page  # with titles of many lines, it runs on to a second


def _about_the_run(study: StudyResults, outputs: Sequence[Output], deviations: int | None) -> Iterator[Answer]:
    heading = study.settings.study
    yield Answer("Study", [page_header(heading.id, heading.title)])
    data_cut = [heading.data_cut.strip() or "Not stated in the study file."]
    choices = {section.analysis.not_yet_due for section in study.sections if section.data.interim}
    if study.monitoring:
        if not heading.data_cut.strip() and study.monitoring.follow_up.cut:
            data_cut = [f"{study.monitoring.follow_up.cut}, the latest date in the data."]
    elif None in choices:
        data_cut.append("The data look interim, but are analysed as if they were final.")
    elif choices - {"ignore"}:
        data_cut.append("The trial is under way, so these results are interim.")
    yield Answer("Data cut", data_cut)
    yield Answer("Run", [source_line(", ".join(study.sources))], is_the_run=True)
    if study.whole.is_partial:
        yield Answer("Partial run", [" ".join(_what_is_left_out(study.whole))])
    if study.locked_plan:
        paragraphs = list(plan_paragraphs(study.locked_plan, deviations))
        yield Answer("Locked plan", paragraphs, _labels(outputs, "deviations"))
    if study.changes:
        yield Answer("What changed", [_changes(study, study.changes)], _labels(outputs, "changes"))


def _what_is_left_out(study: Study) -> Iterator[str]:
    ids = [analysis.id for analysis in study.analysis]
    yield f"It has {quoted(ids, 6)}, and leaves out {quoted(study.left_out, 6) or 'none'}."
    if study.lacks_primary:
        yield "The primary analysis is among those left out."
    if study.lacks_testing:
        yield "The testing procedure needs some of those, so it is not applied, and every conclusion here is nominal."


def _monitored(study: StudyResults, monitoring: Monitoring, outputs: Sequence[Output], most: int) -> Iterator[Answer]:
    """Yield a blinded run's answers, which are of all arms together and give no result of the dummy arms."""
    arms = study.settings.study.arms
    ratio = f"{join_with_and(list(arms))} were drawn in the ratio {':'.join(f'{share:g}' for share in arms.values())}"
    how = f"{ratio}. No real arm was read, and no conclusion is stated."
    yield Answer("Blinded", [f"{upper_first(DUMMY_ARMS.removeprefix('Blinded: '))} {how}"])
    answers = {
        "Follow-up": (follow_up_sentences(monitoring), ("follow-up", "sites")),
        "Discontinuations": (discontinuation_sentences(monitoring), ("discontinuations",)),
        "Feasibility": (feasibility_sentences(monitoring, most), ("feasibility",)),
        "SD and dropout": (trend_sentences(study.whole, monitoring), ("trend", "trend-figure")),
        "Dry run": (dry_run_sentences(study.whole, monitoring, most), ("feasibility",)),
    }
    for question, (said, names) in answers.items():
        yield Answer(question, [" ".join(said)], _labels(outputs, *names), is_narrative=question == "Follow-up")
    if found := headlines_by_analysis(study, study.sections, most):
        yield Answer("Caution", [f"In the dry run: {found}."], _labels(outputs, "findings"))


def _found(study: StudyResults, outputs: Sequence[Output], most: int) -> Iterator[Answer]:
    """Yield the answers of a run with the real arms: its primary result, and what the other analyses say of it."""
    primary, which = study.primary_first[0], _leading_word(study).capitalize()
    yield Answer(f"{which} analysis", [_primary_analysis(primary)], _labels(outputs, "estimands", "methods"))

    lead = primary.leading[0].estimator if primary_comparisons(primary) else primary.means.estimator
    table = _labels(outputs, "primary" if lead.gives_means else lead.key, of=primary)
    yield Answer(f"{which} result", [primary_result(study, most)], table, is_narrative=True)
    if primary.cautions:
        yield Answer("Caution", list(_cautions(primary.cautions, most)), _labels(outputs, "findings"))

    tested = [section for section in tested_sections(study) if section is not primary]
    if testing := " ".join(testing_sentences(study)):
        paragraphs = [testing, *_cautions(cautions_among(about_testing(study)), most)]
        if found := headlines_by_analysis(study, tested, most):
            paragraphs.append(f"Caution on other tested analyses: {found}.")
        yield Answer("Multiplicity", paragraphs, _labels(outputs, "testing"))

    others = [section for section in study.primary_first[1:] if all(section is not each for each in tested)]
    paragraphs = list(sensitivity_paragraphs(study, most))
    if study.settings.lacks_primary:
        paragraphs = ["Without the primary analysis, there is none for the others to agree with."]
    elif study.settings.left_out:
        paragraphs.insert(0, "Only the analyses of this partial run are compared.")
    if found := headlines_by_analysis(study, others, most):
        paragraphs.append(f"Caution on other analyses: {found}.")
    yield Answer("Sensitivity analyses", paragraphs, _labels(outputs, "summary", "forest-figure"))


def _leading_word(study: StudyResults) -> str:
    """Return what to call the analysis that the report leads with, which in a partial run may not be the primary."""
    return "first" if study.settings.lacks_primary else "primary"


def _cautions(cautions: Sequence[Finding], most: int) -> Iterator[str]:
    """Word every caution. Where room is short they lose their remedies, and all after `most` get only a headline."""
    for finding in cautions[:most]:
        remedy = finding.remedy if most > 2 else ""
        yield f"{upper_first(finding.caution)}. {finding.problem} {remedy}".strip()
    if cautions[most:]:
        yield f"Also: {headlines(cautions[most:])}."


def _labels(outputs: Sequence[Output], *names: str, of: Section | None = None) -> list[str]:
    """Return the label of the first output of each name. With `of`, only the outputs about that analysis count."""
    first: dict[str, str] = {}
    for output in outputs:
        if output.name in names and (of is None or of.analysis.id in output.analyses):
            first.setdefault(output.name, output.label)
    return list(first.values())


def _changes(study: StudyResults, changes: Changes) -> str:
    flipped = [change for change in changes.items if change.kind.endswith(FLIPPED)]
    since = f"Since the previous run, {changes.since}: {counted(len(changes.items), 'change')}."
    if not has_conclusions_to_compare(study):
        return since if study.settings.study.blind else f"{since} That run was blinded, so no results are compared."
    if not flipped:
        return f"{since} No conclusion flipped."
    first, which = flipped[0], "The first is " if len(flipped) > 1 else ""
    flips = f"{counted(len(flipped), 'conclusion')} flipped"
    return f"{since} {flips}. {which}{first.what}: {first.before} before, and {first.after} now."


def _primary_analysis(section: Section) -> str:
    name, subjects = title_and_id(section), len(section.trial.subjects)
    missing = int(section.endpoint_is_missing.sum())
    how_many = f"{missing} ({fixed(100 * missing / subjects, 1)}%)" if missing else "none"
    left_out = section.is_left_out.sum()
    less = f" The model leaves out {left_out} with {section.no_value}." if left_out else ""
    if not section.analysed().all():
        less = (
            f" The analysis of that visit leaves out {(~section.analysed()).sum()}, and has {section.analysed().sum()}."
        )
    who = f"{populations_named([section])}{whose_endpoint_was_due(section)}"
    lacked = "no observed value" if section.analysis.draws_nothing else "no value to analyse"
    sentences = [
        f"{name}. {who}: {subjects} subjects, of whom {how_many} had {lacked} at {section.endpoint}.{less}",
        f"{method_name(section)}, with intervals from {inference_in_a_sentence(section.primary_inference)}.",
    ]
    assumed = assumptions(section, with_rules=False) if section.has_missing else ()
    return " ".join([*sentences, *assumed, *filled_terms_notes(section)])


def _warning_paragraphs(study: StudyResults, warnings: Sequence[Finding], shown: int) -> Iterator[str]:
    for warning in warnings[:shown]:
        yield str(replace(warning, remedy="")).removeprefix(": ")

    if not study.sections:
        if warnings[shown:] or not warnings:
            yield "findings.csv has the others." if warnings else "There is no other warning."
        return
    (primary, *others), on_it = study.primary_first, f"on the {_leading_word(study)} analysis"
    notes = {finding for finding in primary.data.findings if finding.severity == "note"}
    elsewhere = {finding for section in others for finding in section.data.findings if finding.severity == "warning"}
    elsewhere -= {finding for section in others for finding in section.cautions}
    counts = [
        (len(warnings) - shown, "further warning", on_it),
        (len(notes), "note", on_it),
        (len(elsewhere - set(warnings)), "warning", "on other analyses"),
    ]
    rest = "; ".join(f"{counted(count, noun)} {about}" for count, noun, about in counts if count)
    none = "No further warning" if primary.cautions else "No warning"
    sentences = ["" if warnings else f"{none} bears {on_it}.", f"Also: {rest}." if rest else ""]
    if any(sentences):
        yield " ".join(filter(None, sentences))
