"""This table gives a testing procedure's decisions, and shows where testing stopped."""

from collections.abc import Iterator, Mapping, Sequence
from math import isnan, nan

from rtbmi.methods.contract import all_measures
from rtbmi.methods.multiplicity.hypotheses import NOT_COMPUTED
from rtbmi.methods.multiplicity.procedures import graph_of
from rtbmi.methods.multiplicity.words import ALL_PARTS, OF_PARTS, TAKEN_AS_GIVEN, source_notes, text_in, within_level
from rtbmi.methods.wording import NOT_ESTIMABLE, fixed, join_with_and, level, upper_first, visit_name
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
    with_estimates = [row for row in decisions if text_in(row, "analysis")]
    tested = [sections[name] for name in dict.fromkeys(row.analysis for row in with_estimates)]

    # In a sequence, those that were not reached are the last, and stand under a heading of their own.
    reached = [row for row in decisions if row.decision != NOT_REACHED or testing.procedure != "sequence"]
    groups = [Group("", [_row(sections, row) for row in reached])]
    if after := decisions[len(reached) :]:
        last = text_in(reached[-1], "part_of") or reached[-1].name
        groups.append(Group(f'Testing stopped at "{last}"', [_row(sections, row) for row in after]))

    columns = [
        *map(text_column, ("Hypothesis", "What is tested")),
        *map(Column, ("Estimate (CI)", "P-value", "Adjusted\np-value", "Tested\nat α")),
        text_column("Decision"),
    ]
    notes = [*_procedure_notes(testing, decisions), *([_estimates_note(tested, with_estimates)] if tested else [])]
    analyses = tuple(section.analysis.id for section in tested)
    yield Output("Decisions of the Testing Procedure", TextTable(columns, groups), notes, analyses=analyses)


def _row(sections: Mapping[str, Section], row: ResultRow) -> list[str]:
    if text_in(row, "analysis"):
        tested, estimate = _what_is_tested(row), estimate_and_interval(sections[row.analysis], row)
    elif text_in(row, "source"):
        tested, estimate = f"{upper_first(NOT_COMPUTED)}. Source: {row.source}", ""
    else:
        tested, estimate = ALL_PARTS, ""
    p_value, adjusted = (f"<{SMALLEST_P:.4f}" if p < SMALLEST_P else fixed(p, 4) for p in (row.p_value, row.adjusted_p))

    if whole := text_in(row, "part_of"):  # It has no decision of its own, but may be the reason for the whole's.
        fault = row.decision if row.decision in ("wrong direction", "not estimable") else ""
        part = row.name.removeprefix(whole).strip(" ()").capitalize()
        return [f"– {part}", tested, estimate, p_value, "", "", fault.capitalize()]
    alpha = f"{row.alpha:.4g}" if row.alpha > 0 else ""
    return [row.name, tested, estimate, p_value, adjusted, alpha, row.decision.capitalize()]


def _what_is_tested(row: ResultRow) -> str:
    arms = " vs ".join(filter(None, [text_in(row, "arm"), text_in(row, "reference")]))  # A trend has neither.
    variable = f' of "{variable_name(row)}"' if variable_name(row) else ""
    test = ", for non-inferiority" if row.test == "non-inferiority" else ""
    measure = f"{all_measures()[row.quantity].label}{variable} at {visit_name(row.visit)}{within_level(row)}{test}"
    return f"{row.analysis}: {'; '.join(filter(None, [arms, measure]))}"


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
    unreached = [f'"{row.name}"' for row in decisions if row.decision == NOT_REACHED and not text_in(row, "part_of")]
    if unreached:
        yield f"Testing stopped before any α reached {join_with_and(unreached)}, so no claim can be made there."
    if any(row.decision == "wrong direction" for row in decisions):
        yield "A result in the wrong direction is never rejected, and passes on no α."
    if any(row.test == "non-inferiority" for row in decisions):
        yield "A p-value for non-inferiority is the one-sided one, doubled."
    if any(hypothesis.all_of for hypothesis in testing.hypotheses):
        yield OF_PARTS
    if sources := list(source_notes(testing.tests)):
        yield " ".join([*sources, TAKEN_AS_GIVEN])


def _estimates_note(tested: Sequence[Section], decisions: Sequence[ResultRow]) -> str:
    levels = join_with_and(list(dict.fromkeys(level(section.analysis.alpha) for section in tested)))
    note = f"Each analysis's primary inference. CI = its confidence interval ({levels}), which is not adjusted."
    if any(all_measures()[row.quantity].percent for row in decisions):
        note += " Risk differences are in percentage points."
    if any(isnan(row.p_value) for row in decisions):
        note += f" {NOT_ESTIMABLE} = not estimable."
    return note
