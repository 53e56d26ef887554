"""The report prints its numbers, and names its methods, in these ways."""

from collections.abc import Iterator
from math import isfinite, isnan

from rtbmi.methods.contract import is_on_log_scale
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import NOT_ESTIMABLE, fixed, join_with_and, lower_first, upper_first
from rtbmi.tlf.results import ResultRow, Section, as_printed


def p_value(p: float) -> str:
    if p < 0.001:
        return "<0.001"
    if p > 0.999:
        return ">0.999"
    return fixed(p, 3)


def p_in_a_sentence(p: float) -> str:
    text = p_value(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def with_spread(value: float, spread: float, places: int) -> str:
    """Return a mean with its SD in brackets, or an estimate with its SE."""
    return f"{fixed(value, places)} ({fixed(spread, places + 1)})" if isfinite(value) else NOT_ESTIMABLE


def interval(lower: float, upper: float, places: int) -> str:
    if isnan(lower):
        return NOT_ESTIMABLE
    return f"({fixed(lower, places)}, {fixed(upper, places)})"


def count(n: int, of: int) -> str:
    return f"{n} ({fixed(100 * n / of, 1)})" if n else "0"


def estimate_text(section: Section, row: ResultRow) -> str:
    printed = as_printed(section, row)
    return fixed(printed.estimate, printed.places)


def estimate_and_se(section: Section, row: ResultRow) -> str:
    printed = as_printed(section, row)
    return with_spread(printed.estimate, printed.se, printed.places)


def estimate_cell(section: Section, row: ResultRow) -> str:
    """Return a row's estimate with its SE. A ratio stands alone, since its SE is that of its log and would mislead."""
    return estimate_text(section, row) if is_on_log_scale(row.quantity) else estimate_and_se(section, row)


def interval_text(section: Section, row: ResultRow) -> str:
    printed = as_printed(section, row)
    return interval(printed.lower, printed.upper, printed.places)


def estimate_and_interval(section: Section, row: ResultRow) -> str:
    return f"{estimate_text(section, row)} {interval_text(section, row)}"


INFERENCES = {
    "rubin": "Rubin's rules",
    "bootstrap": "Bootstrap",
    "jackknife": "Jackknife",
    "kenward-roger": "Kenward–Roger",
    "satterthwaite": "Satterthwaite",
    "sandwich": "Sandwich",
}
ESTIMATORS = {"multiple-imputation": "", "conditional-mean": "conditional means", "direct": "direct likelihood"}
PROCEDURE_NAMES = {
    "sequence": "a fixed sequence",
    "holm": "Holm's procedure",
    "hochberg": "Hochberg's procedure",
    "graph": "a graphical procedure",
}
ROLES = {"treatment-end": "the end of treatment", "rescue": "rescue", "death": "death", "other": "another event"}


def inference_in_a_sentence(inference: str) -> str:
    return {
        "bootstrap": "the bootstrap",
        "jackknife": "the jackknife",
        "kenward-roger": "the method of Kenward and Roger",
        "satterthwaite": "Satterthwaite's method",
        "sandwich": "the sandwich variance",
    }.get(inference, INFERENCES[inference])


def records_used(section: Section) -> Iterator[str]:
    """Yield a sentence for each setting that chooses among the parameter's records."""
    analysis = section.analysis
    if analysis.where:
        conditions = []
        for column, values in analysis.where.items():
            conditions.append(f"{column} = {' or '.join(value or 'blank' for value in values)}")
        yield f"Records were restricted to {join_with_and(conditions)}."
    if analysis.keep_dtypes:
        yield f"Records with DTYPE {join_with_and(analysis.keep_dtypes)} were treated as observed."
    if analysis.drop_dtypes:
        yield f"Records with DTYPE {join_with_and(analysis.drop_dtypes)} were set aside."


def whose_endpoint_was_due(section: Section) -> str:
    """Return a clause about the analysed subjects, which is empty unless interim data left some out."""
    interim = section.data.interim
    return f", whose endpoint was due by {interim.cut}" if interim and section.analysis.not_yet_due == "exclude" else ""


def interval_name(section: Section, inference: str) -> str:
    """Return the name of the interval that the bootstrap or the jackknife has in this analysis."""
    if section.analysis.interval == "expanded-t":
        return "expanded t interval" if inference == "bootstrap" else "normal interval"
    is_robust = section.analysis.interval == "robust-t" and inference == "bootstrap"
    return "t interval, with the SEs of means from the resamples' quartiles" if is_robust else "t interval"


def resampled_within(section: Section) -> str:
    return "arm and stratum" if section.analysis.strata else "arm"


def deltas_named(section: Section) -> str:
    """Name each δ with its arm, as in "+0.3 in Drug"."""
    return join_with_and([f"{delta:+g} in {arm}" for arm, delta in section.analysis.delta.items()])


def method_name(section: Section) -> str:
    """Return a short name for how the analysis dealt with missing values."""
    if section.observed_model:
        return section.means.in_place_of_imputation
    if not section.has_missing:
        kept = section.analysis.keep_dtypes
        return f"{join_with_and(kept)} in the data" if kept else "No imputation"
    strategies = upper_first(strategy_names(section))
    estimator = ESTIMATORS[section.analysis.estimator]
    shifted = "with a shift δ" if section.analysis.delta else ""
    return ", ".join(filter(None, [strategies, estimator, shifted]))


def strategy_names(section: Section) -> str:
    labels = [lower_first(STRATEGIES[name].label) for name in section.strategies]
    names, kinds = " or ".join(labels), section.analysis.event_kinds
    if len(labels) > 1 and any(kind.named_strategies for kind in kinds):
        is_by_reason_alone = len(kinds) == 1 and not kinds[0].own_strategy
        names += ", by reason" if is_by_reason_alone else ", by event"
    followed = [STRATEGIES[name] for name in section.strategies]
    if section.analysis.borrow_from and any(each.spares_reference for each in followed):
        names += f", borrowing from {section.analysis.borrow_from}"
    return names
