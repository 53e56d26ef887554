"""Tables of one analysis's results. Every estimate comes from the results table."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rtbmi.methods.descriptive import Summary, endpoint_distributions, missing_by_visit, summarise
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.model import Column, Group, Output, Section, Table, stub, visit_name
from rtbmi.tlf.text import prose
from rtbmi.tlf.text.numbers import count, fixed, interval, level, p_value, with_spread

ABBREVIATIONS = (
    "CI = confidence interval; LS = least squares; SE = standard error. P-values are two-sided unless marked."
)


Line = tuple[str, str, Callable[[Any], str]]  # a quantity, the row's label, and how to show one arm's result


def subject_rows(section: Section) -> list[list[str]]:
    arms = [missing_by_visit(section.trial, arm) for arm in section.trial.arm_order]
    return [
        ["Subjects analysed, N", *(str(arm.subjects) for arm in arms)],
        [f"Observed at {section.endpoint}, n (%)", *(count(arm.observed[-1], arm.subjects) for arm in arms)],
        [f"Imputed at {section.endpoint}, n (%)", *(count(arm.dropouts[-1], arm.subjects) for arm in arms)],
    ]


def _baseline_rows(section: Section) -> Iterator[list[str]]:
    trial, places, own = section.trial, section.places, section.analysis.returns_to_own_arm
    baselines = [summarise(trial.baseline[trial.arm == arm]) for arm in trial.arm_order]
    yield ["Baseline mean (SD)", *(with_spread(baseline.mean, baseline.sd, places) for baseline in baselines)]
    if any(STRATEGIES[name].returns_to_mean for name in section.strategies):
        targets = baselines if own else [summarise(trial.baseline)] * len(baselines)
        yield [
            f"Baseline mean returned to ({'own arm' if own else 'all arms'})",
            *(fixed(t.mean, places) for t in targets),
        ]


def by_inference(section: Section, lines: Sequence[Line]) -> Iterator[Group]:
    """Arms across the page, and the same lines under each inference."""
    names, inferences = [section.trial.arms[arm] for arm in section.trial.arm_order], section.inferences
    for inference in inferences:
        found = section.rows(inference=inference)
        rows = [
            [label, *(show(found[quantity, name]) if (quantity, name) in found else "" for name in names)]
            for quantity, label, show in lines
        ]
        heading = prose.INFERENCES[inference] + " (primary)" * (len(inferences) > 1 and inference == inferences[0])
        yield Group(heading, [row for row in rows if any(row[1:])])


def primary(section: Section) -> Output:
    places, ci = section.places, f"{level(section.analysis.alpha)} CI"

    def estimate(row: Any) -> str:
        return with_spread(row.estimate, row.se, places)

    def limits(row: Any) -> str:
        return interval(row.lower, row.upper, places)

    lines: list[Line] = [
        ("lsmean", f"{section.mean} change from baseline (SE)", estimate),
        ("lsmean", f"{ci} of the change", limits),
        ("difference", f"Difference from {section.reference} (SE)", estimate),
        ("difference", f"{ci} of the difference", limits),
        ("difference", "P-value", lambda row: p_value(row.p_value)),
    ]
    if section.analysis.margin:
        lines.append(("difference", "One-sided p-value for non-inferiority", lambda row: p_value(row.p_noninferiority)))
    if section.analysis.better:
        lines.append(("difference", "Conclusion", lambda row: str(row.conclusion).capitalize()))
    groups = [Group("", [*subject_rows(section), *_baseline_rows(section)]), *by_inference(section, lines)]
    notes = [prose.imputation_note(section), prose.ancova_note(section), *prose.inference_notes(section)]
    table = Table([stub(), *section.arm_columns()], groups)
    return Output(
        "primary",
        f"Change from Baseline at {section.endpoint}",
        table,
        [*notes, f"{prose.margin_note(section)} {ABBREVIATIONS}".strip()],
    )


def by_visit(section: Section) -> Output:
    trial, places, ci = section.trial, section.places, f"{level(section.analysis.alpha)} CI"
    missing = {arm: missing_by_visit(trial, arm) for arm in trial.arm_order}
    groups = []
    for k, visit in enumerate(trial.visits):
        results, rows = section.rows(visit), []
        for arm, counts in missing.items():
            row = [trial.arms[arm], str(counts.observed[k]), str(counts.subjects - counts.observed[k])]
            for quantity in ("lsmean", "difference"):
                r = results.get((quantity, trial.arms[arm]))
                row += [with_spread(r.estimate, r.se, places), interval(r.lower, r.upper, places)] if r else ["", ""]
            rows.append([*row, p_value(r.p_value) if r else ""])
        groups.append(Group(visit_name(visit), rows))
    heads = ["Observed", "Imputed", f"{section.mean}\nchange (SE)", ci, "Difference (SE)", ci, "P-value"]
    notes = [
        f"{prose.imputation_note(section)} Each visit is analysed in turn as the endpoint.",
        f"Inference: {prose.INFERENCES[section.primary]}. Differences are from {section.reference}. "
        "There is no adjustment for multiplicity.",
        ABBREVIATIONS,
    ]
    return Output(
        "visits", "Change from Baseline by Visit", Table([stub("Visit and arm"), *map(Column, heads)], groups), notes
    )


def distributions(section: Section) -> Output:
    trial, places = section.trial, section.places

    def row(label: str, s: Summary) -> list[str]:
        quantiles = (s.minimum, s.q1, s.median, s.q3, s.maximum)
        cells = [fixed(s.mean, places), fixed(s.sd, places + 1), *(fixed(q, places) for q in quantiles)]
        return [label, str(s.n), *(cells if s.n else [""] * len(cells))]

    groups = [
        Group(
            trial.arms[arm],
            [row(name, summarise(v)) for name, v in endpoint_distributions(trial, section.result, arm).items()],
        )
        for arm in trial.arm_order
    ]
    heads = ["n", "Mean", "SD", "Minimum", "Q1", "Median", "Q3", "Maximum"]
    notes = [
        f"Statistics of imputed values are averaged over the first {section.result.endpoints.shape[1]} imputations. "
        "Q1, Q3 = quartiles; SD = standard deviation."
    ]
    title = f"Baseline, and Observed and Imputed Values at {section.endpoint}"
    return Output("distributions", title, Table([stub("Arm and values"), *map(Column, heads)], groups), notes)


def monte_carlo(section: Section) -> Output:
    places, rubin = section.places, "rubin" in section.analysis.inference
    groups: dict[str, list[list[str]]] = {}
    labels = {"lsmean": "LS mean change from baseline", "difference": f"Difference from {section.reference}"}
    for (quantity, arm), r in section.rows(inference="rubin" if rubin else "").items():
        if quantity not in labels:
            continue
        row = [arm, fixed(r.estimate, places), fixed(r.se, places + 1), fixed(r.mc_error, places + 2)]
        row += [fixed(100 * r.mc_error / r.se, 1), *([fixed(r.fmi, 3), fixed(r.df, 1)] if rubin else [])]
        groups.setdefault(labels[quantity], []).append(row)
    heads = ["Estimate", "SE", "Monte Carlo\nerror", "Monte Carlo error\nas % of SE"]
    notes = [
        f"Monte Carlo error: the SD that the estimate would have over seeds, with {section.analysis.imputations} "
        "imputations. Four times as many imputations halve it. SE = standard error."
    ]
    if rubin:
        heads += ["Fraction of missing\ninformation", "Degrees of\nfreedom"]
        notes.append("The SE, the fraction of missing information and the degrees of freedom follow Rubin's rules.")
    table = Table([stub(), *map(Column, heads)], [Group(*group) for group in groups.items()])
    title = f"Monte Carlo Error{' and Missing Information' * rubin} at {section.endpoint}"
    return Output("monte-carlo", title, table, notes)
