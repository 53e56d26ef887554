"""These tables show an analysis's estimates: the means, each further estimator's, and their Monte Carlo error."""

from collections.abc import Iterator, Mapping

from rtbmi.methods.descriptive import missing_by_visit, summarise
from rtbmi.methods.trial import Floats
from rtbmi.methods.wording import (
    Description,
    fixed,
    headline_name,
    level,
    mean_name,
    or_in_appendix,
    response_name,
    response_title,
    visit_name,
)
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import Section, geometric_mean
from rtbmi.tlf.tables.by_arm import counts_by_arm, groups_by_inference, subject_rows, table_of_arms_and_contrasts
from rtbmi.tlf.text.footnotes import (
    NOMINAL,
    contrasts_note,
    estimate_notes,
    imputation_note,
    inference_notes,
    margin_note,
    nominal_notes,
)
from rtbmi.tlf.text.headings import estimator_subtitle
from rtbmi.tlf.text.terms import INFERENCES, estimate_cell, interval_text, p_value, with_spread


def endpoint_table(section: Section) -> Iterator[Output]:
    if not section.shows_means:
        return
    analysis, means = section.analysis, section.means
    ((_, lines),) = means.variables[0].blocks
    groups = [Group("", [*subject_rows(section, are_imputed=not section.observed_model), *_baseline_rows(section)])]
    groups += groups_by_inference(section, lines, about=section.endpoint if analysis.average else "")
    for average in analysis.average:
        groups += groups_by_inference(section, lines, about=average, visit=average)
    notes = [
        imputation_note(section),
        means.model,
        *estimate_notes(section),
        *inference_notes(section, means),
        *nominal_notes(section),
        f"{margin_note(section)} {means.abbreviations}".strip(),
    ]
    averaged = ", and Averaged over Visits" if analysis.average else ""
    title = f"{response_title(section)} at {section.endpoint}{averaged}"
    yield Output(title, table_of_arms_and_contrasts(section, groups), notes)


def _baseline_rows(section: Section) -> Iterator[list[str]]:
    trial, places, on_logs = section.trial, section.places, section.analysis.on_logs
    baselines = [trial.baseline[(trial.arm == arm) & ~section.is_left_out] for arm in trial.arm_order]
    label = "Baseline geometric mean" if on_logs else "Baseline mean"
    of_whom = " of those analysed" if section.is_left_out.any() else ""

    def mean(values: Floats) -> str:
        return fixed(geometric_mean(values) if on_logs else summarise(values).mean, places)

    if on_logs:
        yield [f"{label}{of_whom}", *map(mean, baselines)]
    else:
        cells = [with_spread(summary.mean, summary.sd, places) for summary in map(summarise, baselines)]
        yield [f"{label} (SD){of_whom}", *cells]
    if not section.returns_to_mean:
        return
    if section.analysis.returns_to_own_arm:
        yield [f"{label} returned to (own arm)", *map(mean, baselines)]
    else:
        yield [f"{label} returned to (all arms)", *[mean(trial.baseline)] * len(baselines)]


def by_visit_table(section: Section) -> Iterator[Output]:
    if not section.in_full:
        return
    analysis, trial = section.analysis, section.trial
    by_arm = {trial.arms[arm]: missing_by_visit(trial, arm) for arm in trial.arm_order}
    groups = []
    for k, visit in enumerate(trial.visits):
        counts = {arm: [str(n.observed[k]), str(n.subjects - n.observed[k])] for arm, n in by_arm.items()}
        groups.append(Group(visit_name(visit), _visit_rows(section, visit, counts)))
    for average in section.analysis.average:
        groups.append(Group(f"Average: {average}", _visit_rows(section, average, {})))

    ci = f"{level(analysis.alpha)} CI"
    mean, comparison = f"{mean_name(section)}\n{response_name(section)} (SE)", "Difference (SE)"
    if analysis.on_logs:
        mean, comparison = headline_name(section).replace(" ratio", "\nratio"), "Ratio"
    heads = ["Observed", "Missing" if section.observed_model else "Imputed", mean, ci, comparison, ci, "P-value"]
    table = TextTable([text_column("Visit and arm"), *map(Column, heads)], groups)

    how = section.means.model if section.observed_model else "Each visit is analysed in turn as the endpoint."
    comparisons = "Ratios are to" if analysis.on_logs else "Differences are from"
    but_contrasts = ", but for contrasts" if analysis.contrasts else ""
    multiplicity = NOMINAL if section.has_testing else "There is no adjustment for multiplicity."
    inference = INFERENCES[section.primary_inference]
    notes = [
        f"{imputation_note(section)} {how}",
        *estimate_notes(section),
        f"Inference: {inference}. {comparisons} {section.reference}{but_contrasts}. {multiplicity}",
        section.means.abbreviations,
    ]
    yield Output(f"{response_title(section)} by Visit", table, notes)


def _visit_rows(section: Section, visit: str, counts: Mapping[str, list[str]]) -> list[list[str]]:
    """Return a row for each arm and contrast at a visit. `counts` are by arm, and an average has none."""
    results, quantities = section.result_rows(visit), section.headline
    rows = []
    for name in section.arms_and_contrasts:
        is_contrast = name in section.analysis.contrasts
        mean = results.get((quantities.of_arm, name))  # a contrast has none
        compared = quantities.of_contrast if is_contrast else quantities.against_reference
        comparison = results.get((compared, name))  # the reference has none
        row = [f"Contrast: {name}" if is_contrast else name, *counts.get(name, ["", ""])]
        for result in (mean, comparison):
            row += [estimate_cell(section, result), interval_text(section, result)] if result else ["", ""]
        rows.append([*row, p_value(comparison.p_value) if comparison else ""])
    return rows


def estimates_table(section: Section, description: Description) -> Iterator[Output]:
    """Yield the table of any estimator but that of the means, laid out from its description."""
    variables = description.variables
    title = f"{description.title} at {section.endpoint}"
    subjects = subject_rows(section, are_imputed=not any(variable.missing_values for variable in variables))
    groups = [Group("", subjects)]
    for variable in variables:
        counts = [[label, *counts_by_arm(section, counted)] for label, counted in variable.counts]
        if len(variables) == 1:  # the title names it, so no heading does
            title += f": {variable.title}" if variable.title else ""
            groups, name = [Group("", subjects + counts)], ""
        else:
            groups.append(Group(variable.title, counts))
            name = variable.name
        for heading, lines in variable.blocks:
            about = ", ".join(filter(None, [name, heading])) if name else heading.capitalize()
            groups += groups_by_inference(section, lines, about, variable=variable.name)

    imputes = not all(variable.missing_values for variable in variables)
    takes_margin = any(measure.takes_margin for measure in description.estimator.measures)
    contrasts = contrasts_note(section, of_means=False) if description.has_contrasts else ""
    notes = [
        f"{imputation_note(section) if imputes else ''} {description.derivation}".strip(),
        description.model,
        or_in_appendix(contrasts, "the weights of each contrast"),
        *inference_notes(section, description),
        *nominal_notes(section),
        f"{margin_note(section) if takes_margin else ''} {description.abbreviations}".strip(),
    ]
    table = table_of_arms_and_contrasts(section, groups, description.has_contrasts)
    yield Output(title, table, list(filter(None, notes)), subtitle=estimator_subtitle(section, description))


def monte_carlo_table(section: Section) -> Iterator[Output]:
    if not (section.in_full and section.has_drawn_endpoints):
        return
    places = section.response_places
    with_rubin = "rubin" in section.analysis.inference
    inference = "rubin" if with_rubin else section.primary_inference
    headings = {name: heading for each in section.descriptions for name, heading in each.monte_carlo.items()}
    rows_by_heading: dict[str, list[list[str]]] = {}
    for (quantity, arm), result in section.result_rows(inference=inference).items():
        if quantity not in headings:
            continue
        row = [arm, fixed(result.estimate, places), fixed(result.se, places + 1)]
        row += [fixed(result.mc_error, places + 2), fixed(100 * result.mc_error / result.se, 1)]
        if with_rubin:
            row += [fixed(result.fmi, 3), fixed(result.df, 1)]
        rows_by_heading.setdefault(headings[quantity], []).append(row)

    title = "Monte Carlo Error"
    heads = ["Estimate", "SE", "Monte Carlo\nerror", "Monte Carlo error\nas % of SE"]
    notes = [
        f"Monte Carlo error: the SD that the estimate would have over seeds, with {section.analysis.imputations} "
        "imputations. Four times as many imputations halve it. SE = standard error."
    ]
    if with_rubin:
        title += " and Missing Information"
        heads += ["Fraction of missing\ninformation", "Degrees of\nfreedom"]
        notes.append("The SE, the fraction of missing information and the degrees of freedom follow Rubin's rules.")
    groups = [Group(heading, rows) for heading, rows in rows_by_heading.items()]
    table = TextTable([text_column(), *map(Column, heads)], groups)
    yield Output(f"{title} at {section.endpoint}", table, notes, quantities=tuple(headings))
