"""These checks refuse a testing procedure that makes no sense, and warn of its decisions. They name no file."""

from collections.abc import Iterator, Mapping
from math import fsum

import numpy as np

from rtbmi.methods.diagnostics.dropout import DILUTED, UNEQUAL_DROPOUT, diluting
from rtbmi.methods.inference.intervals import normal_cdf, normal_quantile
from rtbmi.methods.multiplicity.hypotheses import (
    TestedRow,
    analysis_of,
    decide,
    evidence,
    null_of,
    place_of,
    rows_of,
    tested_results,
    tested_row,
    without_direction_of_benefit,
)
from rtbmi.methods.multiplicity.procedures import graph_of
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Result
from rtbmi.schemas.findings import Finding, InputError, caution, did_you_mean, quoted, refusal
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Hypothesis, Method, Study, Testing

ALL_OF_IT = 1 + 1e-9  # the most that shares may sum to, with room for thirds and sixths that were rounded up


def check_testing(testing: Testing | None, plans: Mapping[str, Plan]) -> list[Finding]:
    """Return the errors in a testing procedure. `plans` has every analysis, by id."""
    if testing is None:
        return []
    return [*_check_procedure(testing), *_check_rows(testing, plans)]


def _check_procedure(testing: Testing) -> Iterator[Finding]:
    names = [match_key(hypothesis.name) for hypothesis in testing.hypotheses]
    if len(set(names)) < len(names):
        for h, hypothesis in enumerate(testing.hypotheses):
            if names[h] in names[:h]:
                problem = "An earlier hypothesis has this name."
                yield refusal(place_of(hypothesis, "name"), problem, "Give each its own.")
    elif testing.procedure == "graph":
        yield from list(_check_shares(testing)) or _never_tested(testing)
    else:
        problem = f'The procedure "{testing.procedure}" shares out α by itself.'
        for hypothesis in testing.hypotheses:
            for key, is_given in (("weight", hypothesis.weight is not None), ("to", bool(hypothesis.to))):
                if is_given:
                    yield refusal(place_of(hypothesis, key), problem, 'Remove the key, or use procedure = "graph".')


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
    seen: dict[tuple[str, TestedRow, str], Hypothesis] = {}
    for hypothesis in testing.hypotheses:
        try:
            analysis = analysis_of(hypothesis, plans)
            plan = plans[analysis]
            row = tested_row(hypothesis, plan.method, plan.trial.visits[-1], rows_of(plan))
        except InputError as error:
            yield from error.findings
            continue
        first = seen.setdefault((analysis, row, hypothesis.test), hypothesis)
        if first is not hypothesis:
            problem = f'It is the same test as "{first.name}": of the {row.quantity} of "{row.arm}" at "{row.visit}".'
            yield refusal(place_of(hypothesis), problem, "Remove it, or name another arm, visit, quantity or rule.")


def without_direction(testing: Testing | None, methods: Mapping[str, Method]) -> Iterator[Finding]:
    """Yield a warning for each analysis with hypotheses that harm could reject as well as benefit."""
    for analysis, names in without_direction_of_benefit(testing, methods).items() if testing else ():
        cause, remedy = "Without it", 'Set better = "lower" or "higher".'
        if methods[analysis].better:
            cause, remedy = "As it does not apply to that quantity", "Check the direction of the estimate."
        problem = f"{cause}, significant harm would reject {quoted(names)} and pass α on, as benefit would."
        yield caution("harm would count as benefit", f'analysis "{analysis}", key better', problem, remedy)


def warnings_about_testing(study: Study, results: Mapping[str, Result] | None = None) -> list[Finding]:
    """Return the warnings for a study that has passed `check_testing`. Some are known only from the results."""
    testing = study.testing
    findings = list(without_direction(testing, {analysis.id: analysis for analysis in study.analysis}))
    if not (testing and results):
        return findings
    tested = tested_results(testing, study, results)
    for hypothesis, (analysis, row, result) in zip(testing.hypotheses, tested, strict=True):
        if np.isnan(evidence(hypothesis, analysis, row, result).p_value):
            problem = f"Its {row.quantity} has no p-value, so it is not rejected and passes on no α."
            remedy = (
                "The usual cause is an arm in which all or none respond. "
                'A risk difference can still be tested then, if the rule has interval = "score".'
            )
            findings.append(caution("a hypothesis has no test", place_of(hypothesis), problem, remedy))
    findings += _rejected_by_dropout(testing, study, results)

    for hypothesis, (analysis, row, _) in zip(testing.hypotheses, tested, strict=True):
        if hypothesis.test != "non-inferiority" or row.visit not in analysis.visits[:-1]:
            continue
        if strategies := quoted(diluting(results[analysis.id].imputed_by[:, analysis.visits.index(row.visit)])):
            problem = f'Imputing by {strategies} draws the arms together at "{row.visit}", where no delta applies.'
            remedy = "Test it in an analysis whose endpoint is that visit, with a delta of the margin."
            findings.append(caution(DILUTED, place_of(hypothesis, "visit"), problem, remedy))
    return findings


def _rejected_by_dropout(testing: Testing, study: Study, results: Mapping[str, Result]) -> Iterator[Finding]:
    """Yield a warning for each rejection that unequal dropout accounts for, unless its analysis has said so.

    The procedure may test at a smaller α than an analysis does, so that a smaller shift decides.
    """
    tested = tested_results(testing, study, results)
    as_found = [evidence(hypothesis, *each) for hypothesis, each in zip(testing.hypotheses, tested, strict=True)]
    without = []
    for hypothesis, (analysis, row, result), found in zip(testing.hypotheses, tested, as_found, strict=True):
        null = null_of(hypothesis, analysis, row)
        distance = (np.log(result["estimate"]) if row.measure.log_scale else result["estimate"]) - null
        helps_by = result["dropout_shift"] * np.sign(distance)
        if helps_by > 0:
            z = max(-normal_quantile(found.p_value / 2) - helps_by / result["se"], 0)
            found = found._replace(p_value=2 * normal_cdf(-z))
        without.append(found)

    is_lost = decide(testing, as_found).rejected & ~decide(testing, without).rejected
    for h in np.flatnonzero(is_lost):
        analysis, _, result = tested[h]
        is_known = any(finding.caution == UNEQUAL_DROPOUT for finding in results[analysis.id].findings)
        if without[h] != as_found[h] and not is_known:
            problem = (
                f"Its arms differ in dropout, and dropouts lose a response that {analysis.reference} shows too. That "
                f"alone makes {result['dropout_shift']:+#.3g} of its estimate, and without it the hypothesis stands."
            )
            remedy = 'Compare an analysis with strategy = "jr".'
            yield caution(UNEQUAL_DROPOUT, place_of(testing.hypotheses[h]), problem, remedy)
