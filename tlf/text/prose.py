"""The short words for what an analysis did, as titles and footnotes use them."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.model import Section

INFERENCES = {"rubin": "Rubin's rules", "bootstrap": "Bootstrap", "jackknife": "Jackknife"}
ESTIMATORS = {"multiple-imputation": "", "conditional-mean": ", conditional means", "direct": ", direct likelihood"}


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def has_missing(section: Section) -> bool:
    return bool(np.isnan(section.trial.outcome).any())


def was_matched(section: Section) -> bool:
    return bool(section.analysis.pmm_donors) and any(STRATEGIES[name].to_baseline for name in section.strategies)


def method_name(section: Section) -> str:
    if not has_missing(section):
        kept = section.analysis.keep_dtypes
        return f"{listed(kept)} in the data" if kept else "No imputation"
    label = _strategy_names(section)
    return label[0].upper() + label[1:] + ESTIMATORS[section.analysis.estimator]


def _strategy_names(section: Section) -> str:
    labels = [STRATEGIES[name].label[0].lower() + STRATEGIES[name].label[1:] for name in section.strategies]
    by_reason = len(labels) > 1 and section.analysis.events and section.analysis.events.strategies
    return " or ".join(labels) + (", by reason" if by_reason else "")


def subtitle(section: Section) -> str:
    return section.analysis.title or f"{section.data.parameter}: {method_name(section)}"


def imputation_note(section: Section) -> str:
    analysis = section.analysis
    if not has_missing(section):
        kept = f" Rows with DTYPE {listed(analysis.keep_dtypes)} count as observed." if analysis.keep_dtypes else ""
        return f"No value is missing, so none was imputed.{kept}"
    how = [f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator].strip(", ")]
    how += [f"kept within {analysis.bounds[0]:g} to {analysis.bounds[1]:g}"] if analysis.bounds else []
    how += [f"matched to the {analysis.pmm_donors} nearest baselines"] if was_matched(section) else []
    how += ["one model for all arms"] if analysis.model == "common" and section.result.diagnostics.models else []
    which = "after the last observed visit" if np.isnan(section.trial.outcome[:, -1]).any() else "are all gaps"
    note = f"Missing values {which}: {_strategy_names(section)} ({', '.join(how)})."
    return " ".join([note, *fallback_notes(section)])


def model_terms(section: Section) -> str:
    return listed(["arm", "baseline", *section.analysis.covariates, *section.analysis.factors])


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
    notes = [_resampling_note(resampling) for resampling in section.result.diagnostics.resampling]
    if "rubin" in section.analysis.inference:
        df = "Barnard–Rubin degrees of freedom" if has_missing(section) else "with nothing imputed, the ANCOVA's own"
        notes.insert(0, f"Rubin's rules: {'large-sample degrees of freedom' if large_sample else df}.")
    notes += abandoned_notes(section)
    return [" ".join(notes), *([] if large_sample else _rubin_too_narrow(section))]


def _rubin_too_narrow(section: Section) -> list[str]:
    if not section.result.diagnostics.too_narrow:
        return []
    return [
        "Rubin's rules give a clearly smaller SE than resampling does, so their interval is likely to be too narrow."
    ]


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
    yield from fallback_notes(section)


def fallback_notes(section: Section) -> Iterator[str]:
    events = section.analysis.events
    for short in section.result.diagnostics.shortfalls:
        instead = STRATEGIES[events.fallback].label.lower() if events and events.fallback else ""
        yield f"{short.arm} has too few retrieved dropouts ({short.retrieved} of {short.needed}): {instead} used."
