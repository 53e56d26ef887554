"""The footnotes that say what an analysis did. Several outputs share each."""

from collections.abc import Iterator
from math import exp

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.wording import Description, join_with_and
from rtbmi.tlf.results import Section
from rtbmi.tlf.text.events import fallback_notes, worst_outcome
from rtbmi.tlf.text.terms import ESTIMATORS, INFERENCES, deltas_named, interval_name, resampled_within, strategy_names

NOMINAL = "Intervals, p-values and conclusions here are nominal; only the testing procedure's table is adjusted."


def imputation_note(section: Section) -> str:
    analysis = section.analysis
    if not section.has_missing:
        note = "No value is missing, so none was imputed."
        if analysis.keep_dtypes:
            note += f" Rows with DTYPE {join_with_and(analysis.keep_dtypes)} count as observed."
        return note
    if model := section.observed_model:
        return f"Nothing is imputed: the {model.short_name} takes missing values to be missing at random."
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
    if WORST in section.strategies:
        note += f" The worst outcome is {worst_outcome(section)}."
    if section.trial.is_ongoing.any():
        note += " Subjects who are still on treatment are missing at random."
    if analysis.delta:
        note += f" Added to the imputed responses at {section.endpoint}: {deltas_named(section)}."
    return " ".join([note, *fallback_notes(section)])


def _resampling_note(section: Section, resampling: Resampling) -> str:
    interval = interval_name(section, resampling.inference)
    if resampling.inference == "jackknife":
        return f"Jackknife: each subject left out in turn; {interval}."
    failed = f", of which {resampling.failed} could not be fitted and were left out" if resampling.failed else ""
    odds = f" In {resampling.separated}, an odds ratio could not be estimated." if resampling.separated else ""
    return f"Bootstrap: {resampling.resamples} resamples within {resampled_within(section)}{failed}; {interval}.{odds}"


def abandoned_notes(section: Section) -> Iterator[str]:
    for tried in section.result.diagnostics.abandoned:
        first = "A first" if tried.inference in section.inferences else "The"
        yield f"{first} {tried.inference} was given up: {tried.failed} of {tried.resamples} resamples had no fit."


def inference_notes(section: Section, description: Description) -> list[str]:
    """Return the footnotes on the inferences, for the table of one estimator."""
    diagnostics, estimator, own = section.result.diagnostics, description.estimator, description.inference_notes
    sentences = [f"{INFERENCES[name]}: {own[name]}" for name in section.inferences if name in own]
    if "rubin" in section.analysis.inference:
        df = "Barnard–Rubin degrees of freedom" if section.has_missing else "with nothing imputed, the ANCOVA's own"
        sentences.append(f"Rubin's rules: {df if estimator.has_residual_df else 'large-sample degrees of freedom'}.")
    sentences += [_resampling_note(section, resampling) for resampling in diagnostics.resampling]
    sentences += abandoned_notes(section)
    notes = [" ".join(sentences)]
    if diagnostics.too_narrow and estimator.gives_means:
        notes.append(
            "Rubin's rules give a clearly smaller SE than resampling does, "
            "so their interval is likely to be too narrow."
        )
    return notes


def margin_note(section: Section) -> str:
    better, margin = section.analysis.better, section.analysis.margin
    limit = f"; the non-inferiority margin is {margin:g}{_margin_unit(section)}" if margin else ""
    return f"{better.capitalize()} is better{limit}." if better else ""


def _margin_unit(section: Section) -> str:
    if section.analysis.on_logs:
        return f" on the log scale, a ratio of {exp(min(null_value(section.analysis), 700)):.4g}"
    return " percentage points" if section.analysis.response == "percent-change" else ""


def nominal_notes(section: Section) -> list[str]:
    """A conclusion that stands alone may be one that the study's testing procedure does not allow."""
    return [NOMINAL] if section.has_testing else []
