"""The tables of an analysis's change from baseline: at the endpoint, and by visit."""

from collections.abc import Iterator

from rtbmi.methods.descriptive import missing_by_visit, summarise
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.model import Column, Group, Output, Table, text_column
from rtbmi.tlf.results.section import ResultRow, Section, visit_name
from rtbmi.tlf.tables.by_arm import Line, arm_columns, groups_by_inference, subject_rows
from rtbmi.tlf.text.footnotes import ancova_note, imputation_note, inference_notes, margin_note
from rtbmi.tlf.text.numbers import fixed, interval, level, p_value, with_spread
from rtbmi.tlf.text.terms import INFERENCES, mean_name

ABBREVIATIONS = (
    "CI = confidence interval; LS = least squares; SE = standard error. P-values are two-sided unless marked."
)


def endpoint_table(section: Section) -> Iterator[Output]:
    if section.analysis.responder and not section.in_full:
        return
    groups = [
        Group("", [*subject_rows(section), *_baseline_rows(section)]),
        *groups_by_inference(section, _endpoint_lines(section)),
    ]
    notes = [
        imputation_note(section),
        ancova_note(section),
        *inference_notes(section),
        f"{margin_note(section)} {ABBREVIATIONS}".strip(),
    ]
    table = Table([text_column(), *arm_columns(section)], groups)
    yield Output(f"Change from Baseline at {section.endpoint}", table, notes)


def _baseline_rows(section: Section) -> Iterator[list[str]]:
    trial, places = section.trial, section.places
    baselines = [summarise(trial.baseline[trial.arm == arm]) for arm in trial.arm_order]
    yield ["Baseline mean (SD)", *(with_spread(baseline.mean, baseline.sd, places) for baseline in baselines)]
    if not any(STRATEGIES[name].returns_to_mean for name in section.strategies):
        return
    if section.analysis.returns_to_own_arm:
        yield ["Baseline mean returned to (own arm)", *(fixed(baseline.mean, places) for baseline in baselines)]
    else:
        pooled_mean = fixed(summarise(trial.baseline).mean, places)
        yield ["Baseline mean returned to (all arms)", *(pooled_mean for _ in baselines)]


def _endpoint_lines(section: Section) -> list[Line]:
    ci = f"{level(section.analysis.alpha)} CI"

    def estimate_and_se(row: ResultRow) -> str:
        return with_spread(row.estimate, row.se, section.places)

    def limits(row: ResultRow) -> str:
        return interval(row.lower, row.upper, section.places)

    lines = [
        Line("lsmean", f"{mean_name(section)} change from baseline (SE)", estimate_and_se),
        Line("lsmean", f"{ci} of the change", limits),
        Line("difference", f"Difference from {section.reference} (SE)", estimate_and_se),
        Line("difference", f"{ci} of the difference", limits),
        Line("difference", "P-value", lambda row: p_value(row.p_value)),
    ]
    if section.analysis.margin:
        label = "One-sided p-value for non-inferiority"
        lines.append(Line("difference", label, lambda row: p_value(row.p_noninferiority)))
    if section.analysis.better:
        lines.append(Line("difference", "Conclusion", lambda row: str(row.conclusion).capitalize()))
    return lines


def by_visit_table(section: Section) -> Iterator[Output]:
    if not section.in_full:
        return
    trial, ci = section.trial, f"{level(section.analysis.alpha)} CI"
    counts_by_arm = {trial.arms[arm]: missing_by_visit(trial, arm) for arm in trial.arm_order}
    groups = []
    for k, visit in enumerate(trial.visits):
        results = section.result_rows(visit)
        rows = []
        for arm, counts in counts_by_arm.items():
            observed = counts.observed[k]
            imputed = counts.subjects - observed
            change = results.get(("lsmean", arm))
            difference = results.get(("difference", arm))  # the reference has none
            rows.append(
                [
                    arm,
                    str(observed),
                    str(imputed),
                    *_estimate_and_interval(change, section.places),
                    *_estimate_and_interval(difference, section.places),
                    "" if difference is None else p_value(difference.p_value),
                ]
            )
        groups.append(Group(visit_name(visit), rows))
    heads = ["Observed", "Imputed", f"{mean_name(section)}\nchange (SE)", ci, "Difference (SE)", ci, "P-value"]
    notes = [
        f"{imputation_note(section)} Each visit is analysed in turn as the endpoint.",
        f"Inference: {INFERENCES[section.primary_inference]}. Differences are from {section.reference}. "
        "There is no adjustment for multiplicity.",
        ABBREVIATIONS,
    ]
    table = Table([text_column("Visit and arm"), *map(Column, heads)], groups)
    yield Output("Change from Baseline by Visit", table, notes)


def _estimate_and_interval(row: ResultRow | None, places: int) -> list[str]:
    if row is None:
        return ["", ""]
    return [with_spread(row.estimate, row.se, places), interval(row.lower, row.upper, places)]
