"""Whether the other analyses of the primary outcome agree with the primary analysis."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtbmi.methods.inference.conclusions import conclusions, null_value
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study.data import role_of
from rtbmi.tlf.overview.estimands import analyses_of_primary_estimand
from rtbmi.tlf.overview.primary_result import comparison_name, primary_comparisons
from rtbmi.tlf.results.estimates import Comparison, comparisons_of
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.results.tipping import tipping_grid
from rtbmi.tlf.text.headings import analysis_name
from rtbmi.tlf.text.numbers import fixed
from rtbmi.tlf.text.terms import lower_first, responder_rule
from rtbmi.tlf.text.tipping import tipping_point_note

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
    section, arm, rule = comparison.section, comparison.row.arm, comparison.rule
    arms = frozenset(section.weights_of(arm).items()) if comparison.is_contrast else arm
    return outcome_of(section), comparison.average, rule and responder_rule(rule), arms


def _conclusion(pair: Pair) -> str:
    """Of the other analysis's interval, by the primary's direction of benefit and margin, which it may not repeat."""
    row, analysis = pair.other.row, pair.primary.section.analysis
    if pair.primary.rule:
        return str(row.conclusion)
    lower, upper = np.array([[row.lower], [row.upper]])
    if pair.other.is_ratio:
        lower, upper = np.log(lower), np.log(upper)
    return str(conclusions(lower, upper, analysis.better, null_value(analysis))[0])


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
