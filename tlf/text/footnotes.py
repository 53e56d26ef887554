"""These sentences say what an analysis did, and several outputs have each of them as a footnote."""

from collections.abc import Iterable, Iterator
from math import exp, isinf, isnan

import numpy as np

from rtbmi.methods.inference.intervals import null_value
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import (
    Description,
    fixed,
    is_from_baseline,
    join_with_and,
    lower_first,
    or_in_appendix,
    response_name,
    upper_first,
)
from rtbmi.tlf.results import Section, TippingGrid
from rtbmi.tlf.text.filled_values import assumptions, filled_terms_notes, model_inference_notes
from rtbmi.tlf.text.terms import (
    ESTIMATORS,
    INFERENCES,
    average_named,
    deltas_named,
    has_equal_weights,
    interval_name,
    resampled_within,
    strategy_names,
)

# --- What is estimated


def scale_note(section: Section) -> str:
    """Return a sentence on the scale of the response, or nothing if it is in the outcome's own units."""
    analysis = section.analysis
    if analysis.on_logs:
        return "Values are analysed as natural logs; ratios and their intervals are transformed back."
    if analysis.response == "percent-change":
        logs = " Missing values are imputed as logs." * (analysis.only_imputes_on_logs and not analysis.draws_nothing)
        return f"Percent change is 100 × (value − baseline) / baseline; differences are in percentage points.{logs}"
    return ""


def log_axis_note(section: Section) -> str:
    return f"The axis of {'ratios' if is_from_baseline(section) else 'values'} is logarithmic."


def contrast_weights(section: Section, name: str) -> str:
    """Write a contrast out, as in: "Pooled" = 0.5 × High + 0.5 × Low − 1 × Placebo."""
    weights = section.weights_of(name)
    terms = [f"{'−' if weight < 0 else '+'} {abs(weight):g} × {arm}" for arm, weight in weights.items()]
    return f'"{name}" = {" ".join(terms).removeprefix("+ ")}'


def contrasts_note(section: Section, names: Iterable[str] = (), of_means: bool = True) -> str:
    """Return a sentence with the weights of the named contrasts, or else of all. It is empty if there is none."""
    weights = [contrast_weights(section, name) for name in names or section.analysis.contrasts]
    if not weights:
        return ""
    noun = "Contrasts" if len(weights) > 1 else "Contrast"
    scale = ", on the log scale" if section.analysis.on_logs and of_means else ""
    return f"{noun}{scale}: {'; '.join(weights)}."


def averages_note(section: Section) -> str:
    """Return the sentences on the visits and weights of each average, which are empty if there is none."""
    averages = [f'"{name}" = {average_named(section, name)}' for name in section.analysis.average]
    if not averages:
        return ""
    weights = ", with equal weights" if has_equal_weights(section) else ""
    note = f"{'Averages' if len(averages) > 1 else 'Average'} of visits{weights}: {'; '.join(averages)}."
    whose = " An average has the subjects who are analysed at all its visits." if section.leaves_out_values else ""
    return or_in_appendix(note, "the visits of each average") + whose


def estimate_notes(section: Section) -> Iterator[str]:
    """Yield one footnote on the scale, the contrasts and the averages, if there is anything to say."""
    sentences = [scale_note(section), or_in_appendix(contrasts_note(section), "the weights of each contrast")]
    sentences.append(averages_note(section))
    if any(sentences):
        yield " ".join(filter(None, sentences))


# --- Intercurrent events


def kind_notes(section: Section) -> Iterator[str]:
    """Yield a note for each kind of event, on where it was read from and what became of later values."""
    kinds = section.trial.events.kinds if section.trial.events else ()
    for kind, settings in zip(kinds, section.analysis.event_kinds, strict=True):
        sentences = [f"Reasons are from {settings.reason}."] if settings.reason else []
        grace = f"more than {settings.grace_days} days " if settings.grace_days else ""
        if settings.date and not (kind.post_event.any() or section.is_planned):
            sentences.append(f"No value was dated {grace}after {settings.date}, so none is post-event.")
        elif settings.date:
            fate = "kept in the analysis"
            if settings.after == "discard":
                imputes_anew = section.fills_in and not section.analysis.draws_nothing
                fate = "discarded and imputed anew" if imputes_anew else "discarded"
            elif (kind.post_event & np.isnan(section.trial.outcome)).any() or _may_discard(section):
                fate += " unless another event discarded them"
            sentences.append(f"Values dated {grace}after {settings.date} are post-event, and were {fate}.")
        note = " ".join(sentences)
        yield f"{kind.name}: {lower_first(note)}" if kind.name else note


def _may_discard(section: Section) -> bool:
    """Tell whether, in a plan, one kind of event may discard the values that another keeps."""
    return section.is_planned and any(kind.after == "discard" for kind in section.analysis.event_kinds)


def order_notes(section: Section) -> Iterator[str]:
    """Yield the sentences on which event counts for a subject who has events of several kinds."""
    several = section.trial.events.several if section.trial.events else ()
    if several and not section.observed_model:
        but_for = ", but for the worst outcome, which takes over from its own event on"
        ending = but_for if WORST in section.analysis.strategies else ""
        yield f"Missing values take the strategy of the subject's earliest event{ending}."
    if any(kind.undated is not None and kind.undated.any() for kind in several):
        yield "An event with no date is taken to follow the subject's last value."


def discarded_notes(section: Section) -> Iterator[str]:
    events = section.trial.events
    if events and (discarded := (events.post_event & np.isnan(section.trial.outcome)).sum()):
        yield f"Values that were discarded after an event ({discarded}) count as missing."


def fallback_notes(section: Section) -> Iterator[str]:
    fallback = section.analysis.donor_kind.fallback
    where = " in all arms" if section.analysis.donor_kind.fallback_in == "all-arms" else ""
    if fallback and section.is_planned:
        label = lower_first(STRATEGIES[fallback].label)
        yield f"If there are too few retrieved dropouts, the fallback{where or ' in the arms concerned'} is: {label}."
    for short in section.result.diagnostics.shortfalls:
        instead = f"{STRATEGIES[fallback].label.lower() if fallback else ''} used{where}"
        yield f"{short.arm} has too few retrieved dropouts ({short.retrieved} of {short.needed}): {instead}."


def lender_name(section: Section) -> str:
    """Return the word that completes "the ... arm", for the arm that washout and reference-based strategies copy."""
    trial, named = section.trial, section.analysis.borrow_from
    lender = trial.arm_named(named) if named else None
    return "reference" if lender is None else trial.arms[lender]


def worst_outcome(section: Section) -> str:
    """Return the words for the outcome that the composite strategy gives."""
    analysis = section.analysis
    what, applied = "value", ""
    if analysis.worst_of == "response":
        what, applied = response_name(section), ", from the subject's own baseline" * is_from_baseline(section)
    if analysis.worst_value is not None:
        return f"a {what} of {analysis.worst_value:g}{applied}"
    extreme = "highest" if analysis.better == "lower" else "lowest"
    return f"the {extreme} {what} observed at that visit in any arm{applied}"


# --- Imputation and inference

NOMINAL = "Intervals, p-values and conclusions here are nominal; only the testing procedure's table is adjusted."


def imputation_note(section: Section) -> str:
    """Return the footnote on what was done about missing values, of the outcome and then of the model's terms."""
    return " ".join([_missing_outcomes_note(section), *filled_terms_notes(section)])


def _missing_outcomes_note(section: Section) -> str:
    analysis = section.analysis
    if not section.has_missing:
        note = "No value is missing." if analysis.draws_nothing else "No value is missing, so none was imputed."
        if analysis.keep_dtypes:
            note += f" Rows with DTYPE {join_with_and(analysis.keep_dtypes)} count as observed."
        return note
    if model := section.observed_model:
        return f"Nothing is imputed: the {model.short_name} takes missing values to be missing at random."
    how = [f"{analysis.imputations} imputations" if analysis.drawn else ESTIMATORS[analysis.estimator]]
    if analysis.draws_nothing:
        how = []
    if analysis.bounds and section.fills_in:
        lowest, highest = analysis.bounds
        how.append(f"kept within {lowest:g} to {highest:g}")
    if section.was_matched:
        how.append(f"matched to the {analysis.pmm_donors} nearest baselines")
    if analysis.model == "common" and section.result.diagnostics.models:
        how.append("one model for all arms")
    which = "after the last observed visit" if section.endpoint_is_missing.any() else "are all gaps"
    subject = "Missing values" if analysis.gap_strategy != "mar" else f"Missing values {which}"
    details = f" ({', '.join(how)})" if how else ""
    note = " ".join([f"{subject}: {strategy_names(section)}{details}.", *assumptions(section)])
    if WORST in section.strategies:
        note += f" The worst outcome is {worst_outcome(section)}."
    if section.trial.is_ongoing.any() and not analysis.draws_nothing:
        note += " Subjects who are still on treatment are missing at random."
    if analysis.delta:
        note += f" Added to the {section.filled_adjective} responses at {section.endpoint}: {deltas_named(section)}."
    return " ".join([note, *fallback_notes(section)])


def abandoned_notes(section: Section) -> Iterator[str]:
    for tried in section.result.diagnostics.abandoned:
        first = "A first" if tried.inference in section.inferences else "The"
        yield f"{first} {tried.inference} was given up: {tried.failed} of {tried.resamples} resamples had no fit."


def inference_notes(section: Section, description: Description) -> list[str]:
    """Return the footnotes on the inferences, for the table of one estimator."""
    diagnostics, estimator, own = section.result.diagnostics, description.estimator, description.inference_notes
    sentences = [f"{INFERENCES[name]}: {own[name]}" for name in section.inferences if name in own]
    if "rubin" in section.analysis.inference:
        whose = "ANCOVA" if estimator.gives_means and not estimator.joins_visits else "fit"
        df = "Barnard–Rubin degrees of freedom" if section.has_missing else f"with nothing imputed, the {whose}'s own"
        sentences.append(f"Rubin's rules: {df if estimator.has_residual_df else 'large-sample degrees of freedom'}.")
    if "model" in section.inferences and "model" not in own:
        sentences += model_inference_notes(section)
    for tried in diagnostics.resampling:
        interval = interval_name(section, tried.inference)
        if tried.inference == "jackknife":
            sentences.append(f"Jackknife: each subject left out in turn; {interval}.")
            continue
        failed = f", of which {tried.failed} could not be fitted and were left out" if tried.failed else ""
        what = " or ".join(each.may_fail for each in section.descriptions[1:])
        partly = f" In {tried.separated}, {what} could not be estimated." if tried.separated else ""
        within = resampled_within(section)
        sentences.append(f"Bootstrap: {tried.resamples} resamples within {within}{failed}; {interval}.{partly}")
    sentences += abandoned_notes(section)
    notes = [" ".join(sentences)] if sentences else []
    if diagnostics.too_narrow and estimator.gives_means:
        notes.append(
            "Rubin's rules give a clearly smaller SE than resampling does, "
            "so their interval is likely to be too narrow."
        )
    return notes


def margin_note(section: Section) -> str:
    better, margin = section.analysis.better, section.analysis.margin
    limit = f"; the non-inferiority margin is {margin:g}" if margin else ""
    if margin and section.analysis.on_logs:
        limit += f" on the log scale, a ratio of {exp(min(null_value(section.analysis), 700)):.4g}"
    elif margin and section.analysis.response == "percent-change":
        limit += " percentage points"
    return f"{better.capitalize()} is better{limit}." if better else ""


def nominal_notes(section: Section) -> list[str]:
    """Return the warning that conclusions are nominal, if the study has a testing procedure that may overrule them."""
    return [NOMINAL] if section.has_testing else []


# --- Tipping points


def delta_text(grid: TippingGrid, delta: float) -> str:
    if isinf(delta):
        return "Never"
    return "None" if isnan(delta) else fixed(delta, grid.section.response_places + 1)


def shifted_arms(grid: TippingGrid, name: str) -> str:
    return join_with_and(grid.arms_shifted_by(name))


def delta_label(grid: TippingGrid, name: str) -> str:
    """Return the label of an axis or a column that holds the δ of this arm or contrast."""
    analysis, unit = grid.section.analysis, ""
    if analysis.on_logs:
        unit = " (log scale)"
    elif analysis.response == "percent-change":
        unit = " (percentage points)"
    return f"δ in {shifted_arms(grid, name)}{unit}"


def tipped_name(grid: TippingGrid) -> str:
    """Return what a grid is of, as a sentence has it."""
    if grid.is_of_means:
        return "geometric mean ratio" if grid.section.analysis.on_logs else f"mean {response_name(grid.section)}"
    return grid.measure.label


def tipping_title(grid: TippingGrid) -> str:
    section, of_what = grid.section, ""
    if len(section.descriptions) > 1:
        of_what = f" of the {_in_title_case(tipped_name(grid))}"
    if grid.is_of_means and (others := without_tipping_points(section)):
        of_what += f", Not of {_in_title_case(' or '.join(each.subject for each in others))},"
    comparison = grid.arm if grid.is_contrast else f"{grid.arm} Against {section.reference}"
    which = "" if grid.is_of_means or not grid.variable.title else f". {grid.variable.title}"
    return f"Tipping Points{of_what} at {section.endpoint}: {comparison}{which}"


def _in_title_case(text: str) -> str:
    return " ".join(word if word in ("the", "of", "in", "or") else upper_first(word) for word in text.split())


def without_tipping_points(section: Section) -> list[Description]:
    """Return the descriptions of what the analysis estimates and has no tipping points of."""
    tipped = set(section.result.tipping.points["quantity"]) if section.result.tipping else set()
    return [each for each in section.descriptions if tipped.isdisjoint(m.name for m in each.estimator.measures)]


def tipping_notes(grid: TippingGrid) -> list[str]:
    section = grid.section
    whose = f"{'each named' if grid.is_contrast else 'the'} arm's {section.filled_adjective}"
    if section.analysis.on_logs:
        added = f"δ is added to the logs of {whose} values at {section.endpoint}, so exp(δ) multiplies them."
    elif section.analysis.response == "percent-change":
        added = f"δ, in percentage points, is added to {whose} percent changes at {section.endpoint}."
    else:
        added = f"δ is added to {whose} values at {section.endpoint}."
    again = "" if grid.is_of_means else f" The {tipped_name(grid)} is then estimated again."
    margin = margin_note(section) if grid.measure.takes_margin else ""
    method = (
        f"{added}{worst_is_not_shifted(section)}{again} {imputation_note(section)} "
        f"Inference: {INFERENCES[section.primary_inference]}. {margin}"
    )
    weights = [contrasts_note(section, [grid.arm])] if grid.is_contrast else []
    return [tipping_point_note(grid), *weights, method.strip(), *nominal_notes(section)]


def worst_is_not_shifted(section: Section) -> str:
    """Return what follows the sentence on δ. A worst outcome is a definition, and not a guess to be varied."""
    return " No δ is added to a worst outcome." if WORST in section.strategies else ""


def tipping_point_note(grid: TippingGrid) -> str:
    if grid.section.is_blinded:
        return "No tipping point is stated, since the arms are dummies."
    others = without_tipping_points(grid.section) if grid.is_of_means else []
    return " ".join([_where_it_tips(grid), *(description.tipping_note for description in others)])


def _where_it_tips(grid: TippingGrid) -> str:
    points = grid.points_of_one_arm_alone
    if grid.section.is_planned:
        alone = ", or ".join(f"in {shifted_arms(grid, arm)} alone" for arm in points["shifted"])
        return f"Tipping point: [the δ {alone}, at which {grid.claim} is lost, if there is one]."
    found, never = [], []
    for arm, delta in zip(points["shifted"], points["delta"], strict=True):
        if isinf(delta):
            never.append(f"in {shifted_arms(grid, arm)} alone")
        elif not isnan(delta):
            found.append(f"δ = {delta_text(grid, delta)} in {shifted_arms(grid, arm)} alone")
    if found:
        note = f"Tipping point: {grid.claim} is lost at {', or '.join(found)}."
        note += f" It holds at any δ {never[0]}." if never else ""
    elif never:
        note = f"There is no tipping point: {grid.claim} holds at any δ {', or '.join(never)}."
    else:
        nothing_to_shift = f"no endpoint of the arm is {grid.section.filled_word}"
        note = f"There is no tipping point: {grid.claim} is not shown at δ = 0, or {nothing_to_shift}."
    return note
