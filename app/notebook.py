"""A notebook or a prompt shows a short summary of the results, as text or as HTML. Start at `summary_of_study`."""

import html
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from rtbmi.methods.contract import all_measures
from rtbmi.methods.multiplicity.hypotheses import NOT_COMPUTED, TestedRow
from rtbmi.methods.multiplicity.words import source_notes, text_in, within_level
from rtbmi.methods.wording import NOT_ESTIMABLE, counted, level, visit_name
from rtbmi.schemas.findings import Finding, headlines, quoted
from rtbmi.schemas.spelling import printable
from rtbmi.tlf.monitoring.sentences import monitoring_summary
from rtbmi.tlf.results import ALL_ARMS, ResultRow, Section, StudyResults, arm_name, comparisons_of, tested_row_of
from rtbmi.tlf.text.headings import distinct_subtitle, page_header
from rtbmi.tlf.text.terms import INFERENCES, estimate_and_interval, p_value

if TYPE_CHECKING:
    from rtbmi.tlf.figures.standalone import StandaloneFigure

MOST_LINES, MOST_WARNINGS = 12, 5
LONGEST = 300  # characters of any one text
PLAIN = str.maketrans({"≤": "<=", "≥": ">=", "–": "-"})  # a Windows log cannot take them all


class NotebookLine(NamedTuple):
    analysis: str  # its title
    inference: str  # with the interval's level, and the headlines of any cautions
    measure: str
    cells: tuple[str, str, str, str]  # the arms, the estimate and its interval, the p-value, and the verdict
    hypotheses: int  # how many of the testing procedure's are about it


@dataclass(frozen=True)
class NotebookSummary:
    title: str
    heads: Sequence[str]
    lines: Sequence[NotebookLine]
    notes: Sequence[str]
    findings: Sequence[Finding]

    def as_text(self) -> str:
        rows = [list(map(_tidy, cells)) for cells in (self.heads, *(line.cells for line in self.lines))]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def aligned(cells: Sequence[str]) -> str:
            return "    " + "  ".join(map(str.ljust, map(_tidy, cells), widths)).rstrip()

        text = [_tidy(self.title), aligned(self.heads)] if self.lines else [_tidy(self.title)]
        for analysis, measure, lines in self._groups():
            text += [_tidy(analysis)] if analysis else []
            text += [f"  {_tidy(measure)}", *(aligned(line.cells) for line in lines)]
        text += map(_tidy, (*self.notes, *self._warnings()))
        return "\n".join(text).translate(PLAIN)

    def as_html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{_as_html(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = []
        for analysis, measure, lines in self._groups():
            heading = f"<b>{_as_html(analysis)}</b><br>" if analysis else ""
            heading += f"<i>{_as_html(measure)}</i>"
            body.append(f'<tr><td colspan="{len(self.heads)}" style="text-align:left">{heading}</td></tr>')
            body += [row("td", line.cells) for line in lines]
        table = ["<table><thead>", row("th", self.heads), "</thead><tbody>", *body, "</tbody></table>"]
        parts = [f"<p><b>{_as_html(self.title)}</b></p>", *(table if self.lines else [])]
        parts.append(f"<p>{' '.join(map(_as_html, self.notes))}</p>")
        parts += [f"<p>{_as_html(warning)}</p>" for warning in self._warnings()]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def _groups(self) -> Iterator[tuple[str, str, list[NotebookLine]]]:
        """Yield a heading, a measure and its lines. Only an analysis's first measure has the heading that names it."""
        previous = ""
        for (analysis, inference, measure), lines in groupby(self.lines, lambda line: line[:3]):
            yield f"{analysis} ({inference})" if analysis != previous else "", measure, list(lines)
            previous = analysis

    def _warnings(self) -> list[str]:
        warnings = [finding for finding in self.findings if finding.severity != "note"]
        warnings.sort(key=lambda warning: not warning.caution)
        shown = [
            f"Warning: {', '.join(filter(None, [warning.file, warning.place]))}: {warning.problem}"
            for warning in warnings[:MOST_WARNINGS]
        ]
        rest = ["remedies"] if warnings else []
        if more := len(warnings) - len(shown):
            rest.append(counted(more, "more warning"))
        if notes := len(self.findings) - len(warnings):
            rest.append(counted(notes, "note"))
        return [*(shown or ["No warnings."]), *([f"In .findings: {', '.join(rest)}."] if rest else [])]


class Figures(list["StandaloneFigure"]):
    """A notebook shows this list picture by picture."""

    def _ipython_display_(self) -> None:
        display = import_module("IPython.display").display  # only IPython calls this
        if not self:
            display({"text/plain": "The report has no such figure."}, raw=True)
        for figure in self:
            display(figure)


def _tidy(text: str) -> str:
    """Return the text on one line, and cut in the middle if it is long, since names often differ only at the end."""
    text = printable(" ".join(text.split()))
    return text if len(text) <= LONGEST else f"{text[: LONGEST - 63]}...{text[-60:]}"


def _as_html(text: str) -> str:
    """Return the text as HTML. Each $ and \\ gets an element of its own, or MathJax would start a formula there."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(_tidy(text)))


def summary_of_study(study: StudyResults, findings: Sequence[Finding]) -> NotebookSummary:
    """Return the hypotheses and the primary analysis, and then further analyses for as long as each fits whole."""
    if study.monitoring:
        title = page_header(f"Monitoring of study {study.whole.study.id}", study.whole.study.title)
        see = "See .monitoring and .overdue, and .table for the dry run."
        return NotebookSummary(title, (), (), [*monitoring_summary(study.whole, study.monitoring), see], findings)
    by_analysis = [_lines_of(section, study) for section in study.primary_first]
    without_data = list(_lines_without_data(study))
    every = [*(line for lines in by_analysis for line in lines), *without_data]
    tested = [*without_data, *(line for line in every if line.hypotheses)]
    chosen = set(list(dict.fromkeys([*tested, *by_analysis[0]]))[:MOST_LINES])
    for lines in by_analysis[1:]:
        if len(chosen.union(lines)) > MOST_LINES:
            break
        chosen.update(lines)
    shown = [line for line in every if line in chosen]
    has_testing = study.settings.testing is not None
    heads = ["Arms", "Estimate (CI)", "P-value", "Testing decision" if has_testing else "Conclusion"]

    notes = ["CI = confidence interval. P-values are two-sided, for no difference."]
    if any(NOT_ESTIMABLE in line.cells[1] for line in shown):
        notes[0] += f" {NOT_ESTIMABLE} = not estimable."
    if study.settings.testing:
        notes.append('Intervals and p-values are nominal: only "rejected" shows an effect. See .testing.')
        notes += source_notes(study.settings.testing.tests)
    if left := [line for line in every if line not in chosen]:
        analyses = quoted(dict.fromkeys(line.analysis for line in left), most=3)
        hypotheses = sum(line.hypotheses for line in left)
        and_tests = f" and {counted(hypotheses, 'hypothesis', 'hypotheses')}" if hypotheses else ""
        notes.append(f"Not shown: {counted(len(left), 'more estimate')}{and_tests}, of {analyses}.")
    notes.append("See .table for all results, .figures() and .imputed(id).")
    title = page_header(f"Results of study {study.settings.study.id}", study.settings.study.title)
    return NotebookSummary(title, heads, shown, notes, findings)


def _lines_of(section: Section, study: StudyResults) -> list[NotebookLine]:
    """Return the comparisons that the report leads with, or the only arm's estimates, and whatever else is tested."""
    rows = {tested_row_of(each.row): each.row for each in comparisons_of(section)}
    if not rows:  # a trial of one arm has the first estimate that the report shows of each variable
        for description in section.descriptions if section.shows_means else section.descriptions[1:]:
            for variable in description.variables:
                _, block = variable.blocks[0]
                if row := section.result_rows(variable=variable.name).get((block[0].quantities[0], section.reference)):
                    rows[tested_row_of(row)] = row
    decisions: dict[TestedRow, list[ResultRow]] = {}
    for decision in study.tables["testing.csv"].itertuples():
        if decision.analysis == section.analysis.id:
            key = tested_row_of(decision)
            decisions.setdefault(key, []).append(decision)
            rows.setdefault(key, _row_named(section, key))

    inference = f"{INFERENCES[section.primary_inference]}, {level(section.analysis.alpha)} CI"
    if section.cautions:
        inference += f". CAUTION: {headlines(section.cautions)}"
    analysis, lines = distinct_subtitle(section, study), []
    for key, row in rows.items():
        estimate, tested = estimate_and_interval(section, row), decisions.get(key, [])
        is_compared = all_measures()[row.quantity].compares_arms
        cells = (
            f"{row.arm} vs {row.reference}" if isinstance(row.reference, str) else arm_name(row) or ALL_ARMS,
            estimate,
            p_value(row.p_value) if is_compared else "",
            _verdict(section, row, tested) if is_compared else "",
        )
        when = f'over "{row.visit}"' if row.visit in section.analysis.average else f"at {visit_name(row.visit)}"
        measure = section.variable_of(row).caption(row.quantity, when) + within_level(row)
        lines.append(NotebookLine(analysis, inference, measure, cells, len(tested)))
    return lines


def _row_named(section: Section, key: TestedRow) -> ResultRow:
    table = section.result.subgroups if key.subgroup else section.result.table
    assert table is not None  # as the hypothesis was checked
    return next(row for row in table[table["primary"]].itertuples() if tested_row_of(row) == key)


def _lines_without_data(study: StudyResults) -> Iterator[NotebookLine]:
    """Yield a line for the whole of each `all_of`, and for each p-value from another program."""
    row: ResultRow
    for row in study.tables["testing.csv"].itertuples():
        if not text_in(row, "analysis"):
            heading = "Hypotheses with parts", "intersection-union tests", "The largest p-value of the parts"
            if text_in(row, "source"):
                heading = "From another program", NOT_COMPUTED, f"Source: {row.source}"
            yield NotebookLine(*heading, ("", "", p_value(row.p_value), f"{row.name}: {row.decision}"), 1)


def _verdict(section: Section, row: ResultRow, decisions: Sequence[ResultRow]) -> str:
    """Return the row's conclusion, or a testing procedure's decisions, since a nominal conclusion could claim more."""
    if not section.has_testing:
        return str(row.conclusion).capitalize()
    verdicts = [
        f"{each.name}{' (non-inferiority)' if each.test == 'non-inferiority' else ''}: {each.decision}"
        for each in decisions
    ]
    return "; ".join(verdicts) or "Not tested"
