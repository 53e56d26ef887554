"""The table of a responder endpoint."""

from collections.abc import Iterator

from rtbmi.methods.estimators.responder import responds
from rtbmi.tlf.model import Group, Output, Table, text_column
from rtbmi.tlf.results.estimates import as_printed
from rtbmi.tlf.results.section import ResultRow, Section
from rtbmi.tlf.tables.by_arm import Line, arm_columns, groups_by_inference, subject_rows
from rtbmi.tlf.text.footnotes import imputation_note, inference_notes
from rtbmi.tlf.text.numbers import fixed, interval, level, p_value, with_spread
from rtbmi.tlf.text.terms import model_terms, responder_rule


def responder_table(section: Section) -> Iterator[Output]:
    trial, rule = section.trial, section.analysis.responder
    if not rule:
        return
    observed = responds(rule, trial.outcome[:, -1], trial.baseline)
    observed_row = ["Observed responders, n", *(str(observed[trial.arm == arm].sum()) for arm in trial.arm_order)]
    groups = [Group("", [*subject_rows(section), observed_row]), *groups_by_inference(section, _lines(section))]
    notes = [
        f"{imputation_note(section)} Response is derived in each completed dataset.",
        "Percentages and differences are unadjusted. Odds ratios come from a logistic regression on "
        f"{model_terms(section)}, and are pooled on the log scale.",
        *inference_notes(section, large_sample=True),
        "CI = confidence interval; NE = not estimable, as when an arm has no responder; SE = standard error.",
    ]
    title = f"Responders at {section.endpoint}: {responder_rule(rule).capitalize()}"
    yield Output(title, Table([text_column(), *arm_columns(section)], groups), notes)


def _lines(section: Section) -> list[Line]:
    ci = f"{level(section.analysis.alpha)} CI"

    def estimate(row: ResultRow) -> str:
        printed = as_printed(section, row)
        return fixed(printed.estimate, printed.places)

    def estimate_and_se(row: ResultRow) -> str:
        printed = as_printed(section, row)
        return with_spread(printed.estimate, printed.se, printed.places)

    def limits(row: ResultRow) -> str:
        printed = as_printed(section, row)
        return interval(printed.lower, printed.upper, printed.places)

    return [
        Line("proportion", "Responders, % (SE)", estimate_and_se),
        Line("risk-difference", f"Difference from {section.reference}, % (SE)", estimate_and_se),
        Line("risk-difference", f"{ci} of the difference", limits),
        Line("risk-difference", "P-value of the difference", lambda row: p_value(row.p_value)),
        Line("odds-ratio", "Odds ratio", estimate),
        Line("odds-ratio", f"{ci} of the odds ratio", limits),
        Line("odds-ratio", "P-value of the odds ratio", lambda row: p_value(row.p_value)),
    ]
