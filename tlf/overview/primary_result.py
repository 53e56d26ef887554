"""The primary result in a sentence, and the outcome of the testing procedure."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rtbmi.schemas.findings import quoted
from rtbmi.tlf.results.estimates import (
    MEANS,
    RATIOS,
    Comparison,
    as_printed,
    comparisons_of,
    headline_quantities,
)
from rtbmi.tlf.results.section import ResultRow, Section
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.footnotes import margin_note
from rtbmi.tlf.text.numbers import fixed, level, p_value
from rtbmi.tlf.text.terms import PROCEDURE_NAMES, join_with_and, responder_rule, response_name


def primary_comparisons(section: Section) -> list[Comparison]:
    """Those that an analysis leads with: of its means at the endpoint, or else of its first responder rule."""
    comparisons = comparisons_of(section)
    return [each for each in comparisons if not each.average and each.rule == comparisons[0].rule]


def comparison_name(comparison: Comparison) -> str:
    return f'the contrast "{comparison.row.arm}"' if comparison.is_contrast else str(comparison.row.arm)


def primary_result(study: StudyResults, most: int) -> str:
    """With at most that many comparisons, those of arms first."""
    section = study.primary_first[0]
    comparisons = primary_comparisons(section)
    if not comparisons:
        return _of_one_arm(section)
    shown = comparisons[:most]
    of_arms = [
        f"{_estimate(section, each.row)} for {each.row.arm} ({_evidence(study, each)})"
        for each in shown
        if not each.is_contrast
    ]
    sentences = [f"At {section.endpoint}, {_measure(comparisons[0])} was {join_with_and(of_arms)}."]
    for each in shown[len(of_arms) :]:
        estimate = _estimate(section, each.row)
        sentences.append(f'The contrast "{each.row.arm}" was {estimate} ({_evidence(study, each)}).')
    if rest := len(comparisons) - len(shown):
        sentences.append(f"The table has {rest} more of its {len(comparisons)} comparisons.")
    if not comparisons[0].rule:
        sentences.append(margin_note(section))
    if len(comparisons) > 1 and not study.settings.testing:
        sentences.append("Nothing is adjusted for multiplicity.")
    return " ".join(filter(None, sentences))


def _measure(comparison: Comparison) -> str:
    section, parameter = comparison.section, comparison.section.data.parameter
    if rule := comparison.rule:
        return (
            f"the {'adjusted ' * rule.adjusted}difference from {section.reference} in responders ({parameter}, "
            f"{responder_rule(rule)}), in percentage points,"
        )
    if comparison.is_ratio:
        return f"the geometric mean ratio to {section.reference} in {parameter}"
    unit = ", in percentage points," if section.analysis.response == "percent-change" else ""
    mean = f"mean {response_name(section)} from baseline in {parameter}"
    return f"the difference from {section.reference} in {mean}{unit}"


def _estimate(section: Section, row: ResultRow) -> str:
    printed = as_printed(section, row)
    return fixed(printed.estimate, printed.places)


def _interval(section: Section, row: ResultRow) -> str:
    printed = as_printed(section, row)
    lower, upper = fixed(printed.lower, printed.places), fixed(printed.upper, printed.places)
    return f"{level(section.analysis.alpha)} CI {lower} to {upper}"


def _evidence(study: StudyResults, comparison: Comparison) -> str:
    row = comparison.row
    if pd.isna(row.lower):
        return "no interval could be estimated"
    tests = _p_is(row.p_value)
    if pd.notna(row.p_noninferiority):
        tests = f"one-sided {_p_is(row.p_noninferiority)} for non-inferiority; two-sided {tests} for a difference"
    return f"{_interval(comparison.section, row)}; {tests}; {_verdict(study, comparison)}"


def _p_is(p: float) -> str:
    text = p_value(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def _verdict(study: StudyResults, comparison: Comparison) -> str:
    """A testing procedure overrides the interval's conclusion, which may claim what the procedure does not allow."""
    if not study.settings.testing:
        return str(comparison.row.conclusion)
    decisions = _decisions_on(study, comparison)
    if not decisions:
        return f"nominally {comparison.row.conclusion}, outside the testing procedure"
    return " and ".join(_decision_in_words(comparison, decision) for decision in decisions)


def _decisions_on(study: StudyResults, comparison: Comparison) -> list[ResultRow]:
    """On logs, a hypothesis may name the ratio or the difference of logs, which are one test."""
    table, row = study.tables["testing.csv"], comparison.row
    is_about = (table["analysis"] == comparison.section.analysis.id) & (table["arm"] == row.arm)
    is_about &= table["visit"] == row.visit
    if comparison.rule:
        is_about &= (table["quantity"] == row.quantity) & (table["responder"].fillna("") == comparison.rule.name)
    else:
        is_about &= table["quantity"].isin([*MEANS.comparisons, *RATIOS.comparisons])
    return list(table[is_about].itertuples())


def _decision_in_words(comparison: Comparison, decision: ResultRow) -> str:
    claim = decision.test
    if claim == "superiority" and not comparison.section.analysis.better:
        claim = "a difference"
    if decision.decision == "not reached":
        return f"{claim} not shown, as testing had stopped"
    return f"{claim} {'shown' if decision.rejected else 'not shown'} by the testing procedure"


def _of_one_arm(section: Section) -> str:
    row = section.result_rows()[headline_quantities(section).of_arm, section.reference]
    measure = "geometric mean ratio to" if section.analysis.on_logs else f"mean {response_name(section)} from"
    return (
        f"At {section.endpoint}, the {measure} baseline in {section.data.parameter} was {_estimate(section, row)} "
        f"({_interval(section, row)}). There is no second arm to compare."
    )


def testing_sentences(study: StudyResults) -> Iterator[str]:
    testing = study.settings.testing
    if not testing:
        return
    decisions: Sequence[ResultRow] = list(study.tables["testing.csv"].itertuples())
    rejected = sum(decision.rejected for decision in decisions)
    yield (
        f"Testing by {PROCEDURE_NAMES[testing.procedure]}, at a familywise α of {testing.alpha:g}, rejected {rejected} "
        f"of {len(decisions)} null {'hypotheses' if len(decisions) > 1 else 'hypothesis'}."
    )
    standing = [decision.name for decision in decisions if not decision.rejected]
    if standing and testing.procedure == "sequence":
        yield f'Testing stopped at "{standing[0]}".'
    elif standing and rejected:
        yield f"Not rejected: {quoted(standing, 4)}."
