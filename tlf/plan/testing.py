"""This table gives a testing procedure's decisions, and shows where testing stopped."""

from collections.abc import Iterator, Sequence
from math import nan

from rtbmi.methods.contract import all_measures
from rtbmi.methods.multiplicity.procedures import graph_of
from rtbmi.methods.wording import NOT_ESTIMABLE, fixed, join_with_and, level, visit_name
from rtbmi.schemas.study import Testing
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import ResultRow, Section, StudyResults, variable_name
from rtbmi.tlf.text.appendix.methods import PROCEDURES
from rtbmi.tlf.text.terms import estimate_and_interval

SMALLEST_P = 0.0001  # a share of α can be far below 0.001, so p-values have four places here
NOT_REACHED = "not reached"


def testing_table(study: StudyResults) -> Iterator[Output]:
    testing = study.settings.testing
    if testing is None:
        return
    sections = {section.analysis.id: section for section in study.sections}
    decisions: list[ResultRow] = list(study.tables["testing.csv"].assign(se=nan).itertuples())  # no SE is shown
    tested = [sections[name] for name in dict.fromkeys(row.analysis for row in decisions)]

    # In a sequence, those that were not reached are the last, and stand under a heading of their own.
    reached = [row for row in decisions if row.decision != NOT_REACHED or testing.procedure != "sequence"]
    groups = [Group("", [_row(sections[row.analysis], row) for row in reached])]
    if after := decisions[len(reached) :]:
        heading = f'Testing stopped at "{reached[-1].name}"'
        groups.append(Group(heading, [_row(sections[row.analysis], row) for row in after]))

    columns = [
        *map(text_column, ("Hypothesis", "What is tested")),
        *map(Column, ("Estimate (CI)", "P-value", "Adjusted\np-value", "Tested\nat α")),
        text_column("Decision"),
    ]
    notes = [*_procedure_notes(testing, decisions), _estimates_note(tested, decisions)]
    analyses = tuple(section.analysis.id for section in tested)
    yield Output("Decisions of the Testing Procedure", TextTable(columns, groups), notes, analyses=analyses)


def _row(section: Section, row: ResultRow) -> list[str]:
    arms = f"{row.arm} vs {row.reference}" if isinstance(row.reference, str) else row.arm
    variable = f' of "{variable_name(row)}"' if variable_name(row) else ""
    test = ", for non-inferiority" if row.test == "non-inferiority" else ""
    tested = f"{row.analysis}: {arms}; {row.quantity.replace('-', ' ')}{variable} at {visit_name(row.visit)}{test}"
    p_values = [f"<{SMALLEST_P:.4f}" if p < SMALLEST_P else fixed(p, 4) for p in (row.p_value, row.adjusted_p)]
    alpha = f"{row.alpha:.4g}" if row.alpha else ""
    return [row.name, tested, estimate_and_interval(section, row), *p_values, alpha, row.decision.capitalize()]


def _procedure_notes(testing: Testing, decisions: Sequence[ResultRow]) -> Iterator[str]:
    yield (
        f"The hypotheses had a two-sided familywise α of {testing.alpha:g}, under {PROCEDURES[testing.procedure]}. "
        "One is rejected, and so its effect shown, if its adjusted p-value is at most that α."
    )
    if testing.procedure == "graph":
        names, graph = [f'"{hypothesis.name}"' for hypothesis in testing.hypotheses], graph_of(testing)
        parts = []
        for name, weight, shares in zip(names, graph.weights, graph.transitions, strict=True):
            passed = [f"{share:g} to {other}" for other, share in zip(names, shares, strict=True) if share]
            parts.append(f"{name} {weight:g}" + (f", passing {join_with_and(passed)}" if passed else ""))
        yield f"Weights, and the shares passed on: {'; '.join(parts)}."
    unreached = [f'"{row.name}"' for row in decisions if row.decision == NOT_REACHED]
    if unreached:
        yield f"Testing stopped before any α reached {join_with_and(unreached)}, so no claim can be made there."
    if any(row.decision == "wrong direction" for row in decisions):
        yield "A result in the wrong direction is never rejected, and passes on no α."
    if any(row.test == "non-inferiority" for row in decisions):
        yield "A p-value for non-inferiority is the one-sided one, doubled."


def _estimates_note(tested: Sequence[Section], decisions: Sequence[ResultRow]) -> str:
    levels = join_with_and(list(dict.fromkeys(level(section.analysis.alpha) for section in tested)))
    note = f"Each analysis's primary inference. CI = its confidence interval ({levels}), which is not adjusted."
    if any(all_measures()[row.quantity].percent for row in decisions):
        note += " Risk differences are in percentage points."
    if any(row.decision == "not estimable" for row in decisions):
        note += f" {NOT_ESTIMABLE} = not estimable."
    return note
