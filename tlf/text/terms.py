"""The report prints its numbers, and names its methods, in these ways."""

from collections.abc import Iterator, Mapping, Sequence
from math import isfinite, isnan

from rtbmi.methods.contract import all_measures, is_on_log_scale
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


def conclusion_text(row: ResultRow) -> str:
    """Return a comparison's conclusion, for a cell. Only one of dummy arms has none."""
    return row.conclusion.capitalize() if isinstance(row.conclusion, str) else "Blinded"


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
    """Return a row's interval. A test statistic has none, which is not to say that one could not be estimated."""
    if is_statistic(row.quantity):
        return ""
    printed = as_printed(section, row)
    return interval(printed.lower, printed.upper, printed.places)


def estimate_and_interval(section: Section, row: ResultRow) -> str:
    return f"{estimate_text(section, row)} {interval_text(section, row)}".strip()


def is_statistic(quantity: str) -> bool:
    return quantity in all_measures() and all_measures()[quantity].is_statistic


INFERENCES = {
    "rubin": "Rubin's rules",
    "model": "Model-based",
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
        "model": "the model itself",
        "bootstrap": "the bootstrap",
        "jackknife": "the jackknife",
        "kenward-roger": "the method of Kenward and Roger",
        "satterthwaite": "Satterthwaite's method",
        "sandwich": "the sandwich variance",
    }.get(inference, INFERENCES[inference])


def conditions_named(conditions: Mapping[str, Sequence[str]]) -> str:
    """Write conditions on columns out, as in: EFFFL = Y and RACE = ASIAN or WHITE."""
    each = [f"{column} = {' or '.join(value or 'blank' for value in values)}" for column, values in conditions.items()]
    return join_with_and(each)


def needed_values(section: Section) -> str:
    """Return what a subject must have to be analysed, as in "a baseline value", or nothing if nobody is excluded."""
    analysis = section.analysis
    needed = ["a baseline value"] if analysis.missing_baseline == "exclude" and analysis.has_baseline else []
    if analysis.missing_covariates == "exclude" and section.trial.terms:
        needed.append(f"a value of {join_with_and([term.name for term in section.trial.terms])}")
    return " and ".join(needed)


def who_was_selected(section: Section) -> str:
    """Return the words that follow a number of subjects, as in "with ITTFL = Y who had a baseline value"."""
    conditions, needed = section.analysis.population_conditions, needed_values(section)
    who = f"with {conditions_named(conditions)}" if conditions else "in the data"
    return f"{who} who had {needed}" if needed else who


def average_named(section: Section, average: str) -> str:
    """Write an average out, as in "Week 4 and Week 8", or with its weights as "0.25 × Week 4 + 0.75 × Week 8"."""
    weights = section.visits_of(average)
    if has_equal_weights(section):
        return join_with_and(list(weights))
    return " + ".join(f"{weight:.4g} × {visit}" for visit, weight in weights.items())


def has_equal_weights(section: Section) -> bool:
    """Tell whether each of an analysis's averages weights its visits equally, so that no weight need be shown."""
    return all(len(set(section.visits_of(average).values())) == 1 for average in section.analysis.average)


def records_used(section: Section) -> Iterator[str]:
    """Yield a sentence for each setting that chooses among the parameter's records."""
    analysis = section.analysis
    if analysis.where:
        yield f"Records were restricted to {conditions_named(analysis.where)}."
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
    """Return a short name for how the analysis dealt with missing values, and for any model but the ANCOVA."""
    if section.observed_model:
        return section.means.in_place_of_imputation
    model = f", then the {section.means.model_name}" if section.means.model_name else ""
    if not section.has_missing and not section.analysis.draws_nothing:
        kept = section.analysis.keep_dtypes
        return (f"{join_with_and(kept)} in the data" if kept else "No imputation") + model
    strategies = upper_first(strategy_names(section))
    estimator = "" if section.analysis.draws_nothing else ESTIMATORS[section.analysis.estimator]
    shifted = "with a shift δ" if section.analysis.delta else ""
    return ", ".join(filter(None, [strategies, estimator, shifted])) + model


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
