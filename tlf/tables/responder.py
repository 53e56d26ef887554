"""The table of a responder endpoint."""

from collections.abc import Callable
from typing import Any

from rtbmi.methods.estimators.responder import responds
from rtbmi.schemas.study import Responder
from rtbmi.tlf.model import Group, Output, Section, Table, stub
from rtbmi.tlf.tables.estimates import Line, by_inference, subject_rows
from rtbmi.tlf.text import prose
from rtbmi.tlf.text.numbers import fixed, interval, level, p_value, with_spread


def rule_text(rule: Responder) -> str:
    return f"{rule.of.replace('-', ' ')} {rule.op.replace('<=', '≤').replace('>=', '≥')} {rule.threshold:g}"


def shown(section: Section, row: Any) -> tuple[float, float, float, float, int]:
    """A row's estimate, SE and limits as tables print them, shares as percentages, and the decimals to use."""
    percent = row.quantity in ("proportion", "risk-difference")
    estimate, se, lower, upper = (
        value * (100 if percent else 1) for value in (row.estimate, row.se, row.lower, row.upper)
    )
    return estimate, se, lower, upper, 1 if percent else 2 if row.quantity == "odds-ratio" else section.places


def responder_table(section: Section, rule: Responder) -> Output:
    trial, ci = section.trial, f"{level(section.analysis.alpha)} CI"

    def cell(show: Callable[..., str], *parts: int) -> Callable[[Any], str]:
        return lambda row: show(*(shown(section, row)[part] for part in (*parts, 4)))

    lines: list[Line] = [
        ("proportion", "Responders, % (SE)", cell(with_spread, 0, 1)),
        ("risk-difference", f"Difference from {section.reference}, % (SE)", cell(with_spread, 0, 1)),
        ("risk-difference", f"{ci} of the difference", cell(interval, 2, 3)),
        ("risk-difference", "P-value of the difference", lambda row: p_value(row.p_value)),
        ("odds-ratio", "Odds ratio", cell(fixed, 0)),
        ("odds-ratio", f"{ci} of the odds ratio", cell(interval, 2, 3)),
        ("odds-ratio", "P-value of the odds ratio", lambda row: p_value(row.p_value)),
    ]
    observed = responds(rule, trial.outcome[:, -1], trial.baseline)
    counts = ["Observed responders, n", *(str(observed[trial.arm == arm].sum()) for arm in trial.arm_order)]
    groups = [Group("", [*subject_rows(section), counts]), *by_inference(section, lines)]
    notes = [
        f"{prose.imputation_note(section)} Response is derived in each completed dataset.",
        "Percentages and differences are unadjusted. Odds ratios come from a logistic regression on "
        f"{prose.model_terms(section)}, and are pooled on the log scale.",
        *prose.inference_notes(section, large_sample=True),
        "CI = confidence interval; NE = not estimable, as when an arm has no responder; SE = standard error.",
    ]
    title = f"Responders at {section.endpoint}: {rule_text(rule).capitalize()}"
    return Output("responder", title, Table([stub(), *section.arm_columns()], groups), notes)
