"""These checks refuse a testing procedure that makes no sense, and warn of its decisions. They name no file."""

from collections.abc import Iterator, Mapping
from itertools import compress
from math import fsum

import numpy as np

from rtbmi.methods.diagnostics.dropout import DILUTED, UNEQUAL_DROPOUT, diluting
from rtbmi.methods.inference.intervals import normal_cdf, normal_quantile
from rtbmi.methods.multiplicity.hypotheses import (
    TestedResult,
    analysis_of,
    by_hypothesis,
    decide,
    evidence_by_test,
    good_side,
    place_of,
    rows_of,
    tested_results,
    tested_row,
    without_direction_of_benefit,
)
from rtbmi.methods.multiplicity.procedures import graph_of
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Result
from rtbmi.methods.subgroups import in_a_subgroup
from rtbmi.schemas.findings import Finding, InputError, caution, did_you_mean, quoted, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Hypothesis, Method, Study, Testing

ALL_OF_IT = 1 + 1e-9  # the most that shares may sum to, with room for thirds and sixths that were rounded up


def check_testing(testing: Testing | None, plans: Mapping[str, Plan]) -> list[Finding]:
    """Return the errors in a testing procedure. `plans` has every analysis, by id."""
    if testing is None:
        return []
    return [*_check_procedure(testing), *_check_rows(testing, plans)]


def check_assumptions(testing: Testing) -> Iterator[Finding]:
    """Yield the further errors in a design's procedure, in which another program's test can only be assumed."""
    for test in testing.tests:
        if test.p_value is not None:
            problem = "A p-value is the result of one trial, so it cannot stand for that test in every simulated one."
            remedy = "Replace it with the power that you expect of that test alone, such as assumed_power = 0.9."
            yield refusal(place_of(test, "p_value"), problem, remedy)
    if not testing.own_tests:
        problem = "Every test is by another program, so the simulated trials have no bearing on the procedure."
        yield refusal("key testing.hypotheses", problem, "Add a hypothesis about an analysis, or remove [testing].")


def _check_procedure(testing: Testing) -> Iterator[Finding]:
    if repeated := list(_repeated_names(testing)):
        yield from repeated
    elif testing.procedure == "graph":
        yield from list(_check_shares(testing)) or _never_tested(testing)
    else:
        problem = f'The procedure "{testing.procedure}" shares out α by itself.'
        for hypothesis in testing.hypotheses:
            for key, is_given in (("weight", hypothesis.weight is not None), ("to", bool(hypothesis.to))):
                if is_given:
                    yield refusal(place_of(hypothesis, key), problem, 'Remove the key, or use procedure = "graph".')


def _repeated_names(testing: Testing) -> Iterator[Finding]:
    of_parts = {match_key(part.name) for whole in testing.hypotheses if whole.all_of for part in whole.tests}
    names = [match_key(hypothesis.name) for hypothesis in testing.hypotheses]
    for h, hypothesis in enumerate(testing.hypotheses):
        if names[h] in names[:h]:
            yield refusal(place_of(hypothesis, "name"), "An earlier hypothesis has this name.", "Give each its own.")
        elif names[h] in of_parts:
            yield refusal(place_of(hypothesis, "name"), "Outputs give this name to a part of an all_of.", "Change it.")


def _check_shares(testing: Testing) -> Iterator[Finding]:
    """Yield a refusal if a graph's weights or transitions share out more α than there is, or name no hypothesis."""
    total = fsum(hypothesis.weight or 0 for hypothesis in testing.hypotheses)
    if total > ALL_OF_IT:
        problem = f"The weights sum to {total:.10g}, which would spend more than α."
        yield refusal("key testing.hypotheses", problem, "Make them sum to 1; write a sixth as 0.1666666666.")
    if total == 0:
        remedy = "Give those that are tested first a weight, such as weight = 1."
        yield refusal("key testing.hypotheses", "No hypothesis has a weight, so none would be tested.", remedy)
    names = [hypothesis.name for hypothesis in testing.hypotheses]
    for hypothesis in testing.hypotheses:
        place, targets = place_of(hypothesis, "to"), [match_key(name) for name in hypothesis.to]
        for name in hypothesis.to:
            if match_key(name) == match_key(hypothesis.name):
                yield refusal(place, "A hypothesis cannot pass α to itself.", f'Remove "{name}" from the key.')
            elif match_key(name) not in map(match_key, names):
                others = [other for other in names if other != hypothesis.name]
                hint = did_you_mean(name, others)
                yield refusal(place, f'There is no hypothesis "{name}".', f"{hint}The hypotheses are {quoted(names)}.")
            elif targets.count(match_key(name)) > 1:
                yield refusal(place, f'The hypothesis "{name}" is listed under two spellings.', "List it once.")
        total = fsum(hypothesis.to.values())
        if total > ALL_OF_IT:
            yield refusal(place, f"The shares sum to {total:.10g}, which is more α than it has.", "Make them sum to 1.")


def _never_tested(testing: Testing) -> Iterator[Finding]:
    graph = graph_of(testing)
    is_reached = graph.weights > 0
    for _ in testing.hypotheses:  # no path is longer
        is_reached = is_reached | (graph.transitions[is_reached] > 0).any(axis=0)
    for h in np.flatnonzero(~is_reached):
        problem = "It has no weight, and no hypothesis that can be tested passes α to it."
        yield refusal(place_of(testing.hypotheses[h]), problem, "Give it a weight, or name it in another's `to`.")


def _check_rows(testing: Testing, plans: Mapping[str, Plan]) -> Iterator[Finding]:
    """Yield a refusal for each test that names no row, and for each test or set of parts that is made twice.

    A part may also be a part of another hypothesis, or be one by itself.
    """
    earlier: dict[frozenset[object], Hypothesis] = {}
    for hypothesis in testing.hypotheses:
        made: dict[object, Hypothesis] = {}
        for test in hypothesis.tests:
            try:
                identity, in_words = _identify(test, plans)
            except InputError as error:
                yield from error.findings
                continue
            first = made.setdefault(identity, test)
            if not hypothesis.all_of:
                first = earlier.setdefault(frozenset(made), test)
            if first is not test:
                problem = f'It is the same test as "{first.name}": of {in_words}.'
                yield refusal(place_of(test), problem, "Remove it, or name another arm, visit, quantity or rule.")
        if hypothesis.all_of and len(made) == len(hypothesis.all_of):
            first = earlier.setdefault(frozenset(made), hypothesis)
            if first is not hypothesis:
                yield refusal(place_of(hypothesis), f'It makes the same tests as "{first.name}".', "Remove it.")


def _identify(test: Hypothesis, plans: Mapping[str, Plan]) -> tuple[object, str]:
    """Return a key that is equal for tests that are the same, and the words for what is tested."""
    if test.source:  # One document may well give two tests the same p-value.
        return object(), test.source
    analysis = analysis_of(test, plans)
    plan = plans[analysis]
    row = tested_row(test, plan.method, plan.trial.visits[-1], rows_of(plan))
    of_arm = f' of "{row.arm}"' if row.arm else ""
    within = f', where {row.subgroup} is "{row.level}"' if row.subgroup else ""
    return (analysis, row, test.test), f'the {row.quantity}{of_arm} at "{row.visit}"{within}'


def without_direction(testing: Testing | None, methods: Mapping[str, Method]) -> Iterator[Finding]:
    """Yield a warning of the tests that harm could reject as well as benefit, once for each of the two causes."""
    undirected = without_direction_of_benefit(testing, methods) if testing else {}
    causes = {
        False: ("Without the key better", 'Set better = "lower" or "higher".'),
        True: ("As the key better does not apply to that quantity", "Check the direction of the estimate."),
    }
    for has_better, (cause, remedy) in causes.items():
        if analyses := [analysis for analysis in undirected if bool(methods[analysis].better) == has_better]:
            names = quoted((name for analysis in analyses for name in undirected[analysis]), 8)
            problem = f"{cause}, significant harm would reject {names} and pass α on, as benefit would."
            place = f"{'analyses' if analyses[1:] else 'analysis'} {quoted(analyses)}, key better"
            yield caution("harm would count as benefit", place, problem, remedy)


def warnings_about_testing(study: Study, results: Mapping[str, Result] | None = None) -> list[Finding]:
    """Return the warnings for a study that has passed `check_testing`. Some are known only from the results."""
    testing = study.testing
    findings = list(without_direction(testing, {analysis.id: analysis for analysis in study.analysis}))
    if not (testing and results):
        return findings
    tested = tested_results(testing, study, results)
    if study.study.blind:  # The others would tell of a decision.
        return [*findings, *_without_a_test(testing, tested), *_diluted_before_the_endpoint(testing, tested, results)]
    return [
        *findings,
        *_without_a_test(testing, tested),
        *_pointing_both_ways(testing, tested),
        *_rejected_by_dropout(testing, tested, results),
        *_diluted_before_the_endpoint(testing, tested, results),
    ]


def _without_a_test(testing: Testing, tested: Mapping[str, TestedResult]) -> Iterator[Finding]:
    for test in testing.own_tests:
        own = tested[test.name]
        if np.isnan(own.evidence.p_value):
            problem = f"Its {own.row.quantity} has no p-value, so it is not rejected and passes on no α."
            remedy = (
                "The usual cause is an arm in which all or none respond. "
                'A risk difference can still be tested then, if the rule has interval = "score".'
            )
            if own.row.subgroup:
                remedy = f"The findings on the subgroup {own.row.subgroup} give the cause, such as a level too small."
            yield caution("a hypothesis has no test", place_of(test), problem, remedy)


def _pointing_both_ways(testing: Testing, tested: Mapping[str, TestedResult]) -> Iterator[Finding]:
    """Yield a warning for each rejected `all_of` whose parts differ in sign, where one has no direction of benefit.

    Lower may be better on one scale and higher on another, so only the study file can make that a wrong direction.
    """
    rejected = decide(testing, by_hypothesis(testing, evidence_by_test(testing, tested).values())).rejected
    for hypothesis in compress(testing.hypotheses, rejected):
        parts = {part.name: tested[part.name] for part in hypothesis.tests if not part.source}
        above, below = ([name for name, own in parts.items() if own.side == side] for side in (1, -1))
        if above and below and not all(good_side(own.analysis, own.row) for own in parts.values()):
            problem = (
                f"It is rejected with {quoted(above)} above the null value and {quoted(below)} below it. Nothing says "
                "which way is better for every part, so one of them may show harm."
            )
            remedy = "Set better in each part's analysis."
            yield caution("parts point in opposite directions", place_of(hypothesis), problem, remedy)


def _rejected_by_dropout(
    testing: Testing, tested: Mapping[str, TestedResult], results: Mapping[str, Result]
) -> Iterator[Finding]:
    """Yield a warning for each rejection that unequal dropout accounts for, unless its analysis has said so.

    The procedure may test at a smaller α than an analysis does, so that a smaller shift decides.
    """
    as_found, weakened = evidence_by_test(testing, tested), {}
    for name, own in tested.items():
        if own.helped_by:
            z = max(-normal_quantile(own.evidence.p_value / 2) - own.helped_by, 0)
            weakened[name] = own.evidence._replace(p_value=2 * normal_cdf(-z))

    before, after = (by_hypothesis(testing, found.values()) for found in (as_found, as_found | weakened))
    is_lost = decide(testing, before).rejected & ~decide(testing, after).rejected
    for hypothesis, without in compress(zip(testing.hypotheses, after, strict=True), is_lost):
        # Of an `all_of`, only the part that then has the largest p-value is to blame.
        for test in hypothesis.tests:
            if weakened.get(test.name) != without:
                continue
            analysis, shift = tested[test.name].analysis, tested[test.name].result["dropout_shift"]
            headline = in_a_subgroup(UNEQUAL_DROPOUT) if test.subgroup else UNEQUAL_DROPOUT
            if not any(finding.caution == headline for finding in results[analysis.id].findings):
                problem = (
                    f"Its arms differ in dropout, and dropouts lose a response that {analysis.reference} shows too. "
                    f"That alone makes {shift:+#.3g} of its estimate, and without it the hypothesis stands."
                )
                yield caution(UNEQUAL_DROPOUT, place_of(test), problem, 'Compare an analysis with strategy = "jr".')


def _diluted_before_the_endpoint(
    testing: Testing, tested: Mapping[str, TestedResult], results: Mapping[str, Result]
) -> Iterator[Finding]:
    for test in testing.own_tests:
        analysis, visit = tested[test.name].analysis, tested[test.name].row.visit
        if test.test != "non-inferiority" or visit not in analysis.visits[:-1]:
            continue
        if strategies := quoted(diluting(results[analysis.id].imputed_by[:, analysis.visits.index(visit)])):
            problem = f'Imputing by {strategies} draws the arms together at "{visit}", where no delta applies.'
            remedy = "Test it in an analysis whose endpoint is that visit, with a delta of the margin."
            yield caution(DILUTED, place_of(test, "visit"), problem, remedy)
