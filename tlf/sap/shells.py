"""The report's outputs are built with no data, and whatever is not a setting is masked. Start at `shells_of`.

The builders are run on two stand-ins for the data, which differ in their size and in every value. A number that is the
same in the text of both comes from the study file, and any other is masked. So a count that is added to a footnote of
the report cannot reach the plan, even if nobody thought of the plan when adding it.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from rtbmi.methods.blank_result import blank_result
from rtbmi.schemas.outputs import registered_outputs
from rtbmi.schemas.study import Study
from rtbmi.sources.stand_in import stand_in
from rtbmi.sources.without_data import as_unblinded, plan_of, source_names
from rtbmi.tlf.model import Column, Figure, Group, Output, Text, TextTable
from rtbmi.tlf.numbering import number_the_rest
from rtbmi.tlf.report import make_report
from rtbmi.tlf.results import StudyResults, gather_study, make_section

FEWEST_PLACES = 2  # The report never has fewer decimals by default.
DECISION, FROM_THE_DATA = "[decision]", "[This depends on the data.]"
DISCONTINUATION = "Time to Discontinuation [of treatment, from the study, or by last visit observed]"

# Only the data say which rows these tables have, so one row stands for them all. Its first cell is given here.
EACH_ROW = {"listing": "[Each subject]", "diagnostics": "[Each fit]", "findings": "[Each severity]"}

NUMBER = re.compile(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)")
OF_A_PROBABILITY = re.compile(r"p-value|at α|fraction of|p = $", re.IGNORECASE)  # It has one digit before its point.


def shells_of(study: Study, copies: tuple[int, int] = (1, 2)) -> list[Output]:
    """Return the report's outputs, numbered and masked. The stand-ins' two sizes, `copies`, must leave no trace."""
    study, names = as_unblinded(study), list(registered_outputs())
    of_tables = [name for name in names if not name.endswith("figure")]
    # Figures are slow to draw, and only their titles are kept, so they need no second copy.
    outputs = number_the_rest(make_report(_without_results(study, copies[0]), names).outputs)
    others = iter(make_report(_without_results(study, copies[1]), of_tables).outputs)
    own_notes = {*study.report.footnotes, *(note for own in study.report.outputs.values() for note in own.footnotes)}
    return [
        _figure(output, study, own_notes)
        if isinstance(output.body, Figure)
        else _masked(_in_general(output, own_notes), _in_general(next(others), own_notes))
        for output in outputs
    ]


def _without_results(study: Study, copies: int) -> StudyResults:
    """Return what the builders need, from a stand-in of this size and blank results that no other size has."""
    sections = []
    for analysis in study.analysis:
        data = stand_in(study, analysis, copies)
        section = make_section(study.report, analysis, data, blank_result(plan_of(analysis, data), 1 - copies / 100))
        places = study.report.decimals or FEWEST_PLACES
        sections.append(replace(section, is_planned=True, places=places, response_places=places))
    results = gather_study(study, sections, source_names(study), None)
    # A p-value from another program is a result too, though it is in the study file. These numbers give only a form.
    undecided = results.tables["testing.csv"].assign(decision=DECISION, alpha=0.0125, p_value=0.5, adjusted_p=0.5)
    return replace(results, tables={**results.tables, "testing.csv": undecided})


def _figure(output: Output, study: Study, own_notes: Collection[str]) -> Output:
    """Return a figure with no picture, and with only the sponsor's footnotes, since the others explain the picture."""
    title, own_titles = output.title, [own.title for own in study.report.outputs.values()]
    if output.name == "discontinuation-figure" and title not in own_titles:
        title = re.sub(r"^[^(]*[^( ]", DISCONTINUATION, title)  # It keeps any "(1 of 2)".
    notes = [note for note in output.footnotes if note in own_notes]
    return replace(output, title=title, body=Figure(""), footnotes=notes, source="")


# --- Rows and notes that only the stand-in has


def _in_general(output: Output, own_notes: Collection[str]) -> Output:
    """Return the output without cautions, and with placeholders for the rows that only the data can list."""
    of_the_data = re.compile(r"Caution: |The first \d+ of \d+ subjects")
    notes = [note for note in output.footnotes if note in own_notes or not of_the_data.match(note)]
    table = output.body
    if isinstance(table, TextTable) and output.name in EACH_ROW:
        table = replace(table, groups=[Group("", [_any_row(table, EACH_ROW[output.name])])])
    elif isinstance(table, TextTable) and output.name == "patterns":
        complete, *others = table.groups
        others = [Group(group.heading, [["[Each pattern]", *group.rows[0][1:]]]) for group in others]
        table = replace(table, groups=[complete, *others])
    return replace(output, body=table, footnotes=notes)


def _any_row(table: TextTable, label: str) -> list[str]:
    """Return a row in which a column of numbers shows their form, and a column of text shows its own head."""
    cells = [label]
    for position, column in list(enumerate(table.columns))[1:]:
        if column.numeric:
            numbers = (row[position] for group in table.groups for row in group.rows if NUMBER.match(row[position]))
            cells.append(next(numbers, "0"))
        else:
            cells.append(f"[{' '.join(column.head.partition(':')[0].split())}]")
    return cells


# --- Masking


def _masked(output: Output, other: Output) -> Output:
    """Return the output with its results masked. `other` is the same output, from the other stand-in."""
    body = output.body
    if isinstance(body, TextTable) and isinstance(other.body, TextTable):
        heads = _each_settled([each.head for each in body.columns], [each.head for each in other.body.columns])
        columns = [Column(head, column.numeric) for head, column in zip(heads, body.columns, strict=True)]
        groups = [_masked_group(body, *pair) for pair in zip(body.groups, other.body.groups, strict=True)]
        body = replace(body, columns=columns, groups=groups)
    elif isinstance(body, Text) and isinstance(other.body, Text):
        pairs = zip(body.parts, other.body.parts, strict=True)
        body = Text([(heading, _each_settled(paragraphs, others)) for (heading, paragraphs), (_, others) in pairs])
    title, subtitle = _each_settled([output.title, output.subtitle], [other.title, other.subtitle])
    notes = _each_settled(output.footnotes, other.footnotes)
    return replace(output, title=title, subtitle=subtitle, body=body, footnotes=notes)


def _masked_group(table: TextTable, group: Group, other: Group) -> Group:
    """Mask every number in a column of numbers, since two results may be equal by chance. A stub holds settings."""
    rows = []
    for row, other_row in zip(group.rows, other.rows, strict=True):
        cells = _each_settled(row, other_row)
        for position, column in enumerate(table.columns[: len(row)]):
            if column.numeric and position >= table.stub:
                cells[position] = _with_x(row[position], about=f"{group.heading} {row[0]} {column.head}")
        rows.append(cells)
    return Group(settled(group.heading, other.heading), rows)


def _each_settled(texts: Sequence[str], others: Sequence[str]) -> list[str]:
    if len(texts) != len(others):
        return [text if text in others else FROM_THE_DATA for text in texts]
    return list(map(settled, texts, others))


def settled(text: str, other: str) -> str:
    """Return the text with each number masked that the other has otherwise. If their words differ, none is kept."""
    parts, other_parts = NUMBER.split(text), NUMBER.split(other)
    if parts[::2] != other_parts[::2]:
        return FROM_THE_DATA
    for position in range(1, len(parts), 2):
        if parts[position] != other_parts[position]:
            parts[position] = _with_x(parts[position], about=parts[position - 1])
    return "".join(parts)


def _with_x(text: str, about: str) -> str:
    """Return the text with x for digits. Decimals are kept, but neither a sign nor the size of a number shows."""
    whole = "x" if OF_A_PROBABILITY.search(about) else "xx"
    return NUMBER.sub(lambda found: whole + re.sub(r"\d", "x", "".join(found[0].partition(".")[1:])), text)
