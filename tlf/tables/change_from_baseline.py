"""The tables of an analysis's change, percent change or ratio to baseline: at the endpoint, and by visit."""

from collections.abc import Iterator, Mapping

from rtbmi.methods.descriptive import missing_by_visit, summarise
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import MEANS, RATIOS, ResultRow, Section, geometric_mean, headline_quantities, visit_name
from rtbmi.tlf.tables.by_arm import (
    ArmLine,
    estimate_and_se_cell,
    estimate_cell,
    groups_by_inference,
    interval_cell,
    p_value_cell,
    subject_rows,
    table_of_arms_and_contrasts,
)
from rtbmi.tlf.text.estimates import estimate_notes
from rtbmi.tlf.text.footnotes import NOMINAL, imputation_note, inference_notes, margin_note, model_note, nominal_notes
from rtbmi.tlf.text.numbers import fixed, level, p_value, with_spread
from rtbmi.tlf.text.terms import INFERENCES, headline_name, mean_name, or_contrast, response_name, response_title

ABBREVIATIONS = (
    "CI = confidence interval; LS = least squares; SE = standard error. P-values are two-sided unless marked."
)


def endpoint_table(section: Section) -> Iterator[Output]:
    if not section.shows_means:
        return
    analysis, lines = section.analysis, _endpoint_lines(section)
    groups = [Group("", [*subject_rows(section, are_imputed=not analysis.is_mmrm), *_baseline_rows(section)])]
    groups += groups_by_inference(section, lines, about=section.endpoint if analysis.average else "")
    for average in analysis.average:
        groups += groups_by_inference(section, lines, about=average, visit=average)
    notes = [
        imputation_note(section),
        model_note(section),
        *estimate_notes(section),
        *inference_notes(section),
        *nominal_notes(section),
        f"{margin_note(section)} {ABBREVIATIONS}".strip(),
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
    if not any(STRATEGIES[name].returns_to_mean for name in section.strategies):
        return
    if section.analysis.returns_to_own_arm:
        yield [f"{label} returned to (own arm)", *map(mean, baselines)]
    else:
        yield [f"{label} returned to (all arms)", *[mean(trial.baseline)] * len(baselines)]


def _endpoint_lines(section: Section) -> list[ArmLine]:
    analysis, comparisons = section.analysis, headline_quantities(section).comparisons
    lines = _ratio_lines(section) if analysis.on_logs else _difference_lines(section)
    lines.append(ArmLine(comparisons, "P-value", p_value_cell))
    if analysis.margin:
        label = "One-sided p-value for non-inferiority"
        lines.append(ArmLine(comparisons, label, lambda _, row: p_value(row.p_noninferiority)))
    if analysis.better:
        lines.append(ArmLine(comparisons, "Conclusion", lambda _, row: str(row.conclusion).capitalize()))
    if analysis.on_logs:
        difference = f"difference from {section.reference}{or_contrast(section)}"
        lines += [
            ArmLine([MEANS.of_arm], f"Log scale: {mean_name(section)} change (SE)", estimate_and_se_cell),
            ArmLine(MEANS.comparisons, f"Log scale: {difference} (SE)", estimate_and_se_cell),
        ]
    return lines


def _difference_lines(section: Section) -> list[ArmLine]:
    ci = f"{level(section.analysis.alpha)} CI"
    difference = f"Difference from {section.reference}{or_contrast(section)}"
    return [
        ArmLine([MEANS.of_arm], f"{headline_name(section)} (SE)", estimate_and_se_cell),
        ArmLine([MEANS.of_arm], f"{ci} of the {response_name(section)}", interval_cell),
        ArmLine(MEANS.comparisons, f"{difference} (SE)", estimate_and_se_cell),
        ArmLine(MEANS.comparisons, f"{ci} of the difference", interval_cell),
    ]


def _ratio_lines(section: Section) -> list[ArmLine]:
    ci = f"{level(section.analysis.alpha)} CI"
    contrast = ", or of the contrast" if section.analysis.contrasts else ""
    return [
        ArmLine([RATIOS.of_arm], headline_name(section), estimate_cell),
        ArmLine([RATIOS.of_arm], f"{ci} of the ratio to baseline", interval_cell),
        ArmLine(RATIOS.comparisons, f"Ratio to {section.reference}{contrast}", estimate_cell),
        ArmLine(RATIOS.comparisons, f"{ci} of that ratio", interval_cell),
    ]


def by_visit_table(section: Section) -> Iterator[Output]:
    if not section.in_full:
        return
    trial = section.trial
    by_arm = {trial.arms[arm]: missing_by_visit(trial, arm) for arm in trial.arm_order}
    groups = []
    for k, visit in enumerate(trial.visits):
        counts = {arm: [str(n.observed[k]), str(n.subjects - n.observed[k])] for arm, n in by_arm.items()}
        groups.append(Group(visit_name(visit), _visit_rows(section, visit, counts)))
    for average in section.analysis.average:
        groups.append(Group(f"Average: {average}", _visit_rows(section, average, {})))
    table = TextTable([text_column("Visit and arm"), *map(Column, _by_visit_heads(section))], groups)
    yield Output(f"{response_title(section)} by Visit", table, _by_visit_notes(section))


def _visit_rows(section: Section, visit: str, counts: Mapping[str, list[str]]) -> list[list[str]]:
    """`counts` are by arm. Averages and contrasts have none."""
    results, quantities = section.result_rows(visit), headline_quantities(section)
    rows = []
    for name in section.arms_and_contrasts:
        is_contrast = name in section.analysis.contrasts
        mean = results.get((quantities.of_arm, name))  # a contrast has none
        compared = quantities.of_contrast if is_contrast else quantities.against_reference
        comparison = results.get((compared, name))  # the reference has none
        rows.append(
            [
                f"Contrast: {name}" if is_contrast else name,
                *counts.get(name, ["", ""]),
                *_estimate_and_interval(section, mean),
                *_estimate_and_interval(section, comparison),
                "" if comparison is None else p_value(comparison.p_value),
            ]
        )
    return rows


def _estimate_and_interval(section: Section, row: ResultRow | None) -> list[str]:
    if row is None:
        return ["", ""]
    estimate = estimate_cell if section.analysis.on_logs else estimate_and_se_cell
    return [estimate(section, row), interval_cell(section, row)]


def _by_visit_heads(section: Section) -> list[str]:
    analysis, ci = section.analysis, f"{level(section.analysis.alpha)} CI"
    mean, comparison = f"{mean_name(section)}\n{response_name(section)} (SE)", "Difference (SE)"
    if analysis.on_logs:
        mean, comparison = headline_name(section).replace(" ratio", "\nratio"), "Ratio"
    return ["Observed", "Missing" if analysis.is_mmrm else "Imputed", mean, ci, comparison, ci, "P-value"]


def _by_visit_notes(section: Section) -> list[str]:
    analysis = section.analysis
    how = model_note(section) if analysis.is_mmrm else "Each visit is analysed in turn as the endpoint."
    comparisons = "Ratios are to" if analysis.on_logs else "Differences are from"
    but_contrasts = ", but for contrasts" if analysis.contrasts else ""
    multiplicity = NOMINAL if section.has_testing else "There is no adjustment for multiplicity."
    inference = INFERENCES[section.primary_inference]
    return [
        f"{imputation_note(section)} {how}",
        *estimate_notes(section),
        f"Inference: {inference}. {comparisons} {section.reference}{but_contrasts}. {multiplicity}",
        ABBREVIATIONS,
    ]
