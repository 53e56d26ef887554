"""The appendix's tables give each analysis's settings, and say how its models were fitted."""

from collections.abc import Iterator, Mapping, Sequence

from rtbmi.methods.strategies.kinds_of_event import RETRIEVED_DROPOUT, WORST
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.wording import (
    Setting,
    fixed,
    join_with_and,
    level,
    lower_first,
    response_name,
    upper_first,
    visit_name,
)
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import Events
from rtbmi.tlf.donor_words import donor_notes
from rtbmi.tlf.model import Column, Group, Output, TextTable, labelled_rows, text_column
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.appendix.methods import subgroup_return_notes
from rtbmi.tlf.text.appendix.strategies import (
    assumption_words,
    imputed_a_value,
    is_matched,
    strategies_followed,
    who_follows,
)
from rtbmi.tlf.text.filled_values import filled_terms_notes, numbers_analysed
from rtbmi.tlf.text.footnotes import (
    abandoned_notes,
    contrast_weights,
    fallback_notes,
    kind_notes,
    lender_name,
    margin_note,
)
from rtbmi.tlf.text.headings import analyses_named
from rtbmi.tlf.text.terms import (
    INFERENCES,
    ROLES,
    average_named,
    deltas_named,
    inference_in_a_sentence,
    interval_name,
    records_used,
    who_was_selected,
    whose_endpoint_was_due,
)

# --- An analysis's settings, as labelled lines of text


def _data(section: Section) -> Iterator[Setting]:
    analysis, trial = section.analysis, section.trial
    dataset = f", from the dataset {analysis.dataset}" if analysis.dataset else ""
    yield "Outcome", f"{section.data.parameter}{dataset}"
    yield "Visits", ", ".join(map(visit_name, trial.visits))
    left_out = section.is_left_out.sum()
    less = f", of whom the model left out {left_out} with {section.no_value}" if left_out else ""
    if section.is_planned:
        less = f", of whom the model leaves out any with {section.no_value}" if left_out else ""
    count = "All" if section.is_planned else f"The {len(trial.subjects)}"
    yield "Subjects", f"{count} {who_was_selected(section)}{whose_endpoint_was_due(section)}{less}"
    if section.leaves_out_values and not section.is_planned:
        yield "Subjects analysed", numbers_analysed(section)
    if not trial.has_baseline:
        yield "Baseline", "The outcome has none"
    yield from (("Missing terms", sentence) for sentence in filled_terms_notes(section))
    yield from (("Choice of records", sentence) for sentence in records_used(section))
    yield "Reference arm", section.reference
    yield "Response", upper_first(response_name(section)) + ", imputed on logs" * analysis.only_imputes_on_logs
    for kind, note in zip(analysis.event_kinds, kind_notes(section), strict=True):
        if kind.reason and kind.no_event != Events().no_event:
            note += f" Reasons that are no event: {quoted(kind.no_event) or 'none'}."
        if kind.role and kind.name:
            note += f" Its role is {ROLES[kind.role]}."
        yield "Events", note


def _strategies(section: Section) -> Iterator[Setting]:
    analysis, followed, words = section.analysis, strategies_followed(section), assumption_words(section)
    if not followed:
        yield "Missing values", STRATEGIES["mar"].label if section.has_missing else "None"
    for name in (name for name in followed if name in section.strategies):  # A plan's fallback has its own line.
        label, who = STRATEGIES[name].label, who_follows(section, name)
        if not imputed_a_value(section, name):
            label += f", but all were in the {lender_name(section)} arm, which that leaves missing at random"
        yield "Missing values", f"{who}: {lower_first(label)}" if who else label
    yield from (("Missing values", note) for note in fallback_notes(section))

    if any(STRATEGIES[name].returns_to_mean for name in followed):
        yield "Baseline to return to", upper_first(str(words["target"]))
    if "rtb-bivariate" in followed:
        yield "Correlation", str(words["rho"])
    if analysis.borrow_from and any(STRATEGIES[name].spares_reference for name in followed):
        yield "Lending arm", lender_name(section)
    if RETRIEVED_DROPOUT in followed:
        yield "Retrieved dropouts", f"Regression on {words['predictors']}"
        yield from (("Retrieved dropouts", note) for note in donor_notes(section.trial, analysis))
    if WORST in followed:
        yield "Worst outcome", upper_first(str(words["worst"]))
    if analysis.delta:
        yield (
            "Shift δ",
            f"Added to the {section.filled_adjective} responses at {section.endpoint}: {deltas_named(section)}",
        )
    if analysis.bounds and section.has_missing and section.fills_in:
        lowest, highest = analysis.bounds
        yield "Bounds", f"From {lowest:g} to {highest:g}"
    if is_matched(section):
        donors = "the subject's own arm" if analysis.returns_to_own_arm else "any arm"
        yield "Matching", f"To one of the {analysis.pmm_donors} nearest observed baselines in {donors}"


def _imputation(section: Section) -> Iterator[Setting]:
    analysis, trial = section.analysis, section.trial
    if section.observed_model or analysis.draws_nothing or not section.has_missing:
        return
    if modelled := list(dict.fromkeys(fit.name for fit in section.result.diagnostics.models)):
        whose = "One for each arm" if len(modelled) == len(trial.arms) else f"Needed only for {join_with_and(modelled)}"
        earlier = ["the earlier visits"] if len(trial.visits) > 1 else []
        baseline = ["the baseline"] if trial.has_baseline else []
        terms = join_with_and([*baseline, *(term.name for term in trial.terms), *earlier]) or "no term"
        if trial.ancillary:
            terms += f", and on {join_with_and(list(trial.ancillary))} at that visit and earlier ones"
        yield "Imputation model", f"{'One for all arms' if analysis.model == 'common' else whose}, on {terms}"
    drawn = f"{analysis.imputations}, with seed {analysis.seed}"
    yield "Imputations", drawn if analysis.drawn else "None drawn: conditional means"


def _model_and_inference(section: Section) -> Iterator[Setting]:
    analysis, diagnostics = section.analysis, section.result.diagnostics
    yield from section.means.settings
    details = dict(section.means.inference_details)
    for resampling in diagnostics.resampling:
        if resampling.inference == "bootstrap":
            has_draws = resampling.imputations and section.has_missing and analysis.drawn
            drawn = f" of {resampling.imputations} imputations" if has_draws else ""
            details["bootstrap"] = f", {resampling.resamples} resamples{drawn} with seed {analysis.seed}"
    for inference in section.inferences:
        is_primary = len(section.inferences) > 1 and inference == section.primary_inference
        yield "Inference", f"{INFERENCES[inference]}{' (primary)' * is_primary}{details.get(inference, '')}"
    if analysis.strata and "bootstrap" in section.inferences:
        yield "Strata of the bootstrap", join_with_and(analysis.strata)
    yield "Intervals", f"Two-sided, {level(analysis.alpha)}"
    for inference in (resampling.inference for resampling in diagnostics.resampling):
        yield "Intervals", f"{INFERENCES[inference]}: {interval_name(section, inference)}"
    if analysis.better:
        yield "Direction of benefit", margin_note(section).removesuffix(".")


def _further_estimates(section: Section) -> Iterator[Setting]:
    analysis = section.analysis
    yield from (("Contrasts", contrast_weights(section, name)) for name in analysis.contrasts)
    yield from (("Averages", f'"{name}" = {average_named(section, name)}') for name in analysis.average)
    for description in section.descriptions[1:]:
        yield from description.settings
    if analysis.subgroups:
        yield from (("Subgroups", text) for text in (", ".join(analysis.subgroups), *subgroup_return_notes(section)))
    for name in analysis.tipping:
        grid = analysis.grid(name)
        step = f", in steps of {abs(analysis.tipping[name][2]):g}" if section.is_planned and len(grid) > 1 else ""
        yield "Tipping points", f"δ from {grid[0]:g} to {grid[-1]:g} for {name}{step}"


def _guesses(section: Section) -> Iterator[Setting]:
    """Yield what a study file of version 1 or 2 leaves to a name, a form of writing or the data."""
    analysis, label = section.analysis, "Guessed, not stated"
    kinds = section.trial.events.kinds if section.trial.events else ()
    for kind, keys in zip(kinds, analysis.event_kinds, strict=True):
        if keys.reading.is_guessed:
            name = f'"{kind.name}"' if kind.name else "the event"
            role = ROLES[kind.role]
            if section.is_planned and kind.role == "other" and keys.date:
                role += f", or {ROLES['treatment-end']} if nearly all who have an endpoint have its date"
            yield label, f"The role of {name} is {role}, by its name, keys and dates (events.role)"
    if analysis.lead_is_guessed:
        yield label, f"It leads with its {analysis.lead}, by the form in which its rules are written (lead)"
    if analysis.primary_by == "data" and not analysis.inference_listed and len(analysis.inference) > 1:
        primary = inference_in_a_sentence(section.primary_inference)
        yield label, f"The primary inference is {primary}, by the strategies that subjects got (inference)"


# --- The table of settings

Settings = Mapping[str, Sequence[str]]


def settings_table(study: StudyResults) -> Iterator[Output]:
    groups = []
    earlier: dict[str, Settings] = {}  # by analysis id
    for section in study.primary_first:
        analysis = section.analysis
        settings: dict[str, list[str]] = {}
        for step in (_data, _strategies, _imputation, _model_and_inference, _further_estimates, _guesses):
            for label, text in step(section):
                settings.setdefault(label, []).append(text)
        heading = f"Analysis {analysis.id}" + (f". {analysis.title}" if analysis.title else "")
        groups.append(Group(heading, labelled_rows(_against_the_nearest(settings, earlier) if earlier else settings)))
        earlier[analysis.id] = settings
    title, notes = "Settings of the Analysis", ["The appendix of methods describes each method."]
    if len(groups) > 1:
        title = "Settings of the Analyses, and How They Differ"
        leading = "first" if study.settings.lacks_primary else "primary"
        notes[0] += f" The {leading} analysis is given in full, and each other against the earlier one most like it."
    if not study.settings.study.primary and study.settings.primary.id != study.settings.analysis[0].id:
        notes.append('The primary analysis is guessed from its id, "primary", since study.primary names none.')
    table = TextTable([text_column("Setting"), text_column("Description")], groups)
    yield Output(title, table, notes, number="A1")


def _against_the_nearest(settings: Settings, earlier: Mapping[str, Settings]) -> Settings:
    """Return the lines in which the settings differ from those of the earlier analysis that is most like them."""

    def changed_from(name: str) -> dict[str, Sequence[str]]:
        return {label: lines for label, lines in settings.items() if lines != earlier[name].get(label)}

    nearest = min(earlier, key=lambda name: len(changed_from(name)))  # of equals, the first
    lines = changed_from(nearest)
    if absent := [lower_first(label) for label in earlier[nearest] if label not in settings]:
        lines["Not used"] = [upper_first("; ".join(absent))]
    but = ", but for what follows" if lines else ""
    return {"The same as": [f"Analysis {nearest}{but}"], **lines}


# --- The table of diagnostics


NUMBERS = ("Subjects\nwith gaps", "Iterations", "EM's\nrate", "Steps of\na chain")
EM_NOTE = (
    "An imputation model with gaps is fitted by EM. Its rate of convergence is the largest fraction of information "
    "that the gaps hold, and sets the length of each imputation's chain of data augmentation. Without gaps, neither "
    "is needed."
)


def diagnostics_table(study: StudyResults) -> Iterator[Output]:
    """Yield the table of how the models were fitted and how resampling went. Analyses with equal fits share rows."""
    sharing: dict[tuple[Sequence[str], ...], list[Section]] = {}
    resampling = []
    for section in study.sections:
        if rows := tuple(_model_rows(section)):
            sharing.setdefault(rows, []).append(section)
        remarks = list(abandoned_notes(section))
        for each in section.result.diagnostics.resampling:
            failed = each.failed or "none"
            remarks.append(f"{INFERENCES[each.inference]}: {failed} of {each.resamples} resamples failed.")
        if remarks:
            resampling.append((analyses_named([section]), *[""] * len(NUMBERS), " ".join(remarks)))
    groups = [Group(analyses_named(sections), rows) for rows, sections in sharing.items()]
    if resampling:
        groups.append(Group("Resampling", resampling))
    if not groups:
        return
    fits = [fit for section in study.sections for fit in section.result.diagnostics.models]
    notes = [EM_NOTE] if fits else []
    if any(fit.on_treatment for fit in fits):
        notes[0] += ' A model "on treatment" has no post-event value, and serves the return to baseline.'
    table = TextTable([text_column(""), *map(Column, NUMBERS), text_column("Remarks")], groups)
    yield Output("Diagnostics of the Fits", table, notes, number="A2")


def _model_rows(section: Section) -> Iterator[tuple[str, ...]]:
    for fit in section.result.diagnostics.models:
        name = f"{fit.name} on treatment" if fit.on_treatment else fit.name
        em = (str(fit.em_iterations), fixed(fit.em_rate, 2)) if fit.subjects_with_gaps else ("", "")
        ridge = f"Ridge prior worth {fit.ridge:g} subjects." if fit.ridge else ""
        yield name, str(fit.subjects_with_gaps), *em, str(fit.augmentation_steps or ""), ridge
    if section.means.fit_remarks:
        iterations, remarks = section.means.fit_remarks
        yield section.means.model_name, "", str(iterations), "", "", remarks
