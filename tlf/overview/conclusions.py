"""The first page's sentences on the primary result, the testing procedure and the sensitivity analyses."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtbmi.methods.contract import all_measures
from rtbmi.methods.inference.results_table import concluded
from rtbmi.methods.wording import fixed, join_with_and, level, lower_first, response_name
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study.data import role_of
from rtbmi.tlf.overview.estimands import analyses_of_primary_estimand
from rtbmi.tlf.results import (
    Comparison,
    ResultRow,
    Section,
    StudyResults,
    as_printed,
    comparisons_of,
    tipping_grid,
    variable_name,
)
from rtbmi.tlf.text.footnotes import margin_note, tipping_point_note
from rtbmi.tlf.text.headings import analysis_name
from rtbmi.tlf.text.terms import PROCEDURE_NAMES, p_value

# --- The primary result in a sentence, and the outcome of the testing procedure.


def primary_comparisons(section: Section) -> list[Comparison]:
    """Return the comparisons that an analysis leads with, which are those of its first variable at the endpoint."""
    comparisons = comparisons_of(section)
    return [each for each in comparisons if not each.average and each.variable is comparisons[0].variable]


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
    sentences = [f"At {section.endpoint}, {comparisons[0].variable.sentence} was {join_with_and(of_arms)}."]
    for each in shown[len(of_arms) :]:
        estimate = _estimate(section, each.row)
        sentences.append(f'The contrast "{each.row.arm}" was {estimate} ({_evidence(study, each)}).')
    if rest := len(comparisons) - len(shown):
        sentences.append(f"The table has {rest} more of its {len(comparisons)} comparisons.")
    if comparisons[0].measure.takes_margin:
        sentences.append(margin_note(section))
    if len(comparisons) > 1 and not study.settings.testing:
        sentences.append("Nothing is adjusted for multiplicity.")
    return " ".join(filter(None, sentences))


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
    """Return the decisions on a comparison. On logs, a hypothesis may name the ratio or its log, which are one test."""

    def what_is_tested(row: ResultRow) -> tuple[str, ...]:
        return row.arm, row.visit, variable_name(row), all_measures()[row.quantity].same_test_as or row.quantity

    table = study.tables["testing.csv"]
    of_analysis = table[table["analysis"] == comparison.section.analysis.id].itertuples()
    return [decision for decision in of_analysis if what_is_tested(decision) == what_is_tested(comparison.row)]


def _decision_in_words(comparison: Comparison, decision: ResultRow) -> str:
    claim = decision.test
    if claim == "superiority" and not (comparison.section.analysis.better or comparison.measure.better):
        claim = "a difference"
    if decision.decision == "not reached":
        return f"{claim} not shown, as testing had stopped"
    return f"{claim} {'shown' if decision.rejected else 'not shown'} by the testing procedure"


def _of_one_arm(section: Section) -> str:
    row = section.result_rows()[section.headline.of_arm, section.reference]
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


# --- Whether the other analyses of the primary outcome agree with the primary analysis.

NONE = "There is no other estimate of the same estimand."


class Pair(NamedTuple):
    """The same comparison in two analyses."""

    primary: Comparison
    other: Comparison


def sensitivity_paragraphs(study: StudyResults, most: int) -> Iterator[str]:
    """ICH E9(R1) keeps the name of sensitivity analysis for those of the same estimand. No list is over `most`."""
    if not primary_comparisons(study.primary_first[0]):
        yield "With one arm, there is no comparison for them to agree on."
        return
    pairs = list(_pairs(study))
    of_the_estimand = analyses_of_primary_estimand(study)
    same = [pair for pair in pairs if pair.other.section.analysis.id in of_the_estimand]
    others = [pair for pair in pairs if pair.other.section.analysis.id not in of_the_estimand]
    yield " ".join(_agreement(study, same, "of the same estimand", most)) or NONE
    if others:
        yield " ".join(_agreement(study, others, "of the same outcome under another estimand", most))
    if tipping := list(_tipping_points(study)):
        rest = [f"The report has tipping points for {len(tipping) - most} more."] if len(tipping) > most else []
        yield " ".join(["A tipping point is a shift δ of the imputed responses.", *tipping[:most], *rest])


def _listed(items: Sequence[str], most: int) -> str:
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return "; ".join([*items[:most], *rest])


def _pairs(study: StudyResults) -> Iterator[Pair]:
    """An analysis that only repeats an earlier one's numbers, as one that adds subgroups does, confirms nothing."""
    first, *rest = study.primary_first
    primary = {_question(comparison): comparison for comparison in primary_comparisons(first)}
    seen = {(question, comparison.printed) for question, comparison in primary.items()}
    for section in rest:
        pairs = [Pair(primary[_question(each)], each) for each in comparisons_of(section) if _question(each) in primary]
        answers = {(_question(pair.other), pair.other.printed) for pair in pairs}
        if not answers <= seen:
            yield from pairs
        seen |= answers


def outcome_of(section: Section) -> tuple[str, ...]:
    """Equal for analyses whose estimates at the endpoint can be compared."""
    analysis = section.analysis
    names = map(match_key, (section.data.parameter_code, section.trial.visits[-1], section.reference))
    return role_of(analysis.dataset), *names, analysis.response, analysis.transform


def _question(comparison: Comparison) -> object:
    """What is compared, whatever the method."""
    section, arm = comparison.section, comparison.row.arm
    arms = frozenset(section.weights_of(arm).items()) if comparison.is_contrast else arm
    return outcome_of(section), comparison.average, comparison.variable.question, arms


def _conclusion(pair: Pair) -> str:
    """Of the other analysis's interval, by the primary's direction of benefit and margin, which it may not repeat."""
    row, measure = pair.other.row, pair.other.measure
    if not measure.takes_margin:
        return str(row.conclusion)
    limits = np.array([[row.lower], [row.upper]])
    lower, upper = np.log(limits) if measure.log_scale else limits
    return str(concluded(measure, pair.primary.section.analysis, lower, upper)[0])


def _agreement(study: StudyResults, pairs: Sequence[Pair], of_what: str, most: int) -> Iterator[str]:
    if not pairs:
        return
    differing = [pair for pair in pairs if _conclusion(pair) != pair.primary.row.conclusion]
    total, dissenting = (len({pair.other.section.analysis.id for pair in each}) for each in (pairs, differing))
    conclusion = "nominal conclusion" if study.settings.testing else "conclusion"
    analyses = f"{total} analyses {of_what}" if total > 1 else f"one analysis {of_what}"
    if not differing:
        agree = "agree" if total > 1 else "agrees"
        yield f"The {analyses} {agree} with the primary analysis in every {conclusion}."
    else:
        some = f"{dissenting} of the" if dissenting < total else "The"
        disagree = "do not agree" if dissenting > 1 else "does not agree"
        named = _listed(list(_disagreements(study, differing)), most)
        yield f"{some} {analyses} {disagree} with the primary analysis in a {conclusion}: {named}."
    yield f"Estimates: {_listed(list(_ranges(pairs)), most)}."


def _disagreements(study: StudyResults, pairs: Sequence[Pair]) -> Iterator[str]:
    previous = None
    for pair in pairs:
        section = pair.other.section
        where = "" if section is previous else f'in "{analysis_name(section, study)}", '
        yield f"{where}{comparison_name(pair.other)} is {_conclusion(pair)} (primary: {pair.primary.row.conclusion})"
        previous = section


def _ranges(pairs: Sequence[Pair]) -> Iterator[str]:
    by_name: dict[str, list[Pair]] = {}
    for pair in pairs:
        by_name.setdefault(comparison_name(pair.primary), []).append(pair)
    for name, of_one in by_name.items():
        estimates, places = [pair.other.printed.estimate for pair in of_one], of_one[0].primary.printed.places
        known = [estimate for estimate in estimates if np.isfinite(estimate)] or estimates
        ends = dict.fromkeys([fixed(min(known), places), fixed(max(known), places)])
        yield f"{' to '.join(ends)} for {name}"


def _tipping_points(study: StudyResults) -> Iterator[str]:
    primary = study.primary_first[0]
    for section in study.primary_first:
        if outcome_of(section) != outcome_of(primary):
            continue
        for arm in section.arms_and_contrasts:
            if arm != section.reference and (grid := tipping_grid(section, arm)):
                where = "" if section is primary else f' in "{analysis_name(section, study)}"'
                yield f"For {arm}{where}, {lower_first(tipping_point_note(grid).removeprefix('Tipping point: '))}"
