"""The footnotes that say what an analysis did. Several outputs share each, and the appendix of methods repeats some."""

from collections.abc import Iterator

from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.terms import ESTIMATORS, join_with_and, model_terms, strategy_names


def imputation_note(section: Section) -> str:
    analysis = section.analysis
    if not section.has_missing:
        note = "No value is missing, so none was imputed."
        if analysis.keep_dtypes:
            note += f" Rows with DTYPE {join_with_and(analysis.keep_dtypes)} count as observed."
        return note
    how = [f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator]]
    if analysis.bounds:
        lowest, highest = analysis.bounds
        how.append(f"kept within {lowest:g} to {highest:g}")
    if section.was_matched:
        how.append(f"matched to the {analysis.pmm_donors} nearest baselines")
    if analysis.model == "common" and section.result.diagnostics.models:
        how.append("one model for all arms")
    which = "after the last observed visit" if section.endpoint_is_missing.any() else "are all gaps"
    note = f"Missing values {which}: {strategy_names(section)} ({', '.join(how)})."
    return " ".join([note, *_fallback_notes(section)])


def ancova_note(section: Section) -> str:
    analysis = section.analysis
    if analysis.estimator == "direct":
        return (
            "Direct likelihood estimator: the arm's share of subjects still observed, times its maximum-likelihood "
            "mean change under missing at random, with no adjustment between arms."
        )
    equal = ", with equal weights for factor levels" if analysis.factors and analysis.lsmeans == "equal" else ""
    return (
        f"Analysis of covariance (ANCOVA) of change on {model_terms(section)}; "
        f"LS means are at the overall covariate means{equal}."
    )


def _resampling_note(resampling: Resampling) -> str:
    if resampling.inference == "jackknife":
        return "Jackknife: each subject left out in turn; normal interval."
    failed = f", of which {resampling.failed} could not be fitted and were left out" if resampling.failed else ""
    odds = f" In {resampling.separated}, an odds ratio could not be estimated." if resampling.separated else ""
    return f"Bootstrap: {resampling.resamples} resamples within arm{failed}; expanded t interval.{odds}"


def abandoned_notes(section: Section) -> Iterator[str]:
    for tried in section.result.diagnostics.abandoned:
        first = "A first" if tried.inference in section.inferences else "The"
        yield f"{first} {tried.inference} was given up: {tried.failed} of {tried.resamples} resamples had no fit."


def inference_notes(section: Section, large_sample: bool = False) -> list[str]:
    """`large_sample` is for a table of responders. The warning about Rubin's rules concerns only the mean change."""
    diagnostics = section.result.diagnostics
    sentences = []
    if "rubin" in section.analysis.inference:
        sentences.append(f"Rubin's rules: {_degrees_of_freedom(section, large_sample)}.")
    sentences += map(_resampling_note, diagnostics.resampling)
    sentences += abandoned_notes(section)
    notes = [" ".join(sentences)]
    if diagnostics.too_narrow and not large_sample:
        notes.append(
            "Rubin's rules give a clearly smaller SE than resampling does, "
            "so their interval is likely to be too narrow."
        )
    return notes


def _degrees_of_freedom(section: Section, large_sample: bool) -> str:
    if large_sample:
        return "large-sample degrees of freedom"
    return "Barnard–Rubin degrees of freedom" if section.has_missing else "with nothing imputed, the ANCOVA's own"


def margin_note(section: Section) -> str:
    better, margin = section.analysis.better, section.analysis.margin
    limit = f"; the non-inferiority margin is {margin:g}" if margin else ""
    return f"{better.capitalize()} is better{limit}." if better else ""


def event_notes(section: Section) -> Iterator[str]:
    events = section.analysis.events
    if events and events.reason:
        yield f"Reasons are from {events.reason}."
    if events and events.date:
        grace = f"more than {events.grace_days} days " if events.grace_days else ""
        fate = "discarded and imputed anew" if events.after == "discard" else "kept in the analysis"
        if section.trial.events and section.trial.events.post_event.any():
            yield f"Values dated {grace}after {events.date} are post-event, and were {fate}."
        else:
            yield f"No value was dated {grace}after {events.date}, so none is post-event."
    yield from _fallback_notes(section)


def _fallback_notes(section: Section) -> Iterator[str]:
    events = section.analysis.events
    for short in section.result.diagnostics.shortfalls:
        instead = STRATEGIES[events.fallback].label.lower() if events and events.fallback else ""
        yield f"{short.arm} has too few retrieved dropouts ({short.retrieved} of {short.needed}): {instead} used."
