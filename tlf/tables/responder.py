"""The table of an analysis's responder endpoints."""

from collections.abc import Iterator

from rtbmi.methods.estimators.responder import cannot_respond, responds
from rtbmi.schemas.study import Responder
from rtbmi.tlf.model import Group, Output
from rtbmi.tlf.results.estimates import ADJUSTED_SHARES, SHARES
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.tables.by_arm import (
    Line,
    counts_by_arm,
    estimate_and_se_cell,
    estimate_cell,
    groups_by_inference,
    interval_cell,
    p_value_cell,
    subject_rows,
    table_of_arms_and_contrasts,
)
from rtbmi.tlf.text.estimates import contrasts_note
from rtbmi.tlf.text.footnotes import imputation_note, inference_notes, nominal_notes
from rtbmi.tlf.text.numbers import level
from rtbmi.tlf.text.responders import no_response_notes, responder_model_note, rule_title
from rtbmi.tlf.text.terms import or_contrast, upper_first


def responder_table(section: Section) -> Iterator[Output]:
    rules = section.analysis.responder_rules
    if not rules:
        return
    title, lines = f"Responders at {section.endpoint}", _lines(section)
    subjects = subject_rows(section, are_imputed=all(rule.missing == "impute" for rule in rules))
    if len(rules) == 1:
        (rule,) = rules
        title += f": {rule_title(rule)}"
        groups = [Group("", [*subjects, *_count_rows(section, rule)])]
        groups += groups_by_inference(section, lines, rule=rule.name)
    else:
        groups = [Group("", subjects)]
        for rule in rules:
            groups.append(Group(rule_title(rule), list(_count_rows(section, rule))))
            groups += groups_by_inference(section, lines, about=rule.name, rule=rule.name)
    yield Output(title, table_of_arms_and_contrasts(section, groups), _notes(section))


def _count_rows(section: Section, rule: Responder) -> Iterator[list[str]]:
    trial = section.trial
    fails = cannot_respond(trial, rule)
    meets_rule = responds(rule, trial.outcome[:, -1], trial.baseline)
    yield ["Observed responders, n", *counts_by_arm(section, meets_rule & ~fails)]
    by_event = cannot_respond(trial, rule.model_copy(update={"missing": "impute"}))
    if rule.failures:
        yield ["Non-responders because of an event, n", *counts_by_arm(section, by_event)]
    if rule.missing == "non-responder":
        label = "Other non-responders" if rule.failures else "Non-responders"
        yield [f"{label} for want of a value, n", *counts_by_arm(section, fails & ~by_event)]


def _lines(section: Section) -> list[Line]:
    """A rule that is not adjusted has no rows for the lines that are."""
    ci = f"{level(section.analysis.alpha)} CI"
    lines = []
    for shares, adjusted in ((SHARES, ""), (ADJUSTED_SHARES, "adjusted ")):
        estimate = upper_first(f"{adjusted}difference from {section.reference}{or_contrast(section)}")
        difference = f"{adjusted}difference{or_contrast(section, ' or')}"
        lines += [
            Line([shares.of_arm], upper_first(f"{adjusted}responders, % (SE)"), estimate_and_se_cell),
            Line(shares.comparisons, f"{estimate}, % (SE)", estimate_and_se_cell),
            Line(shares.comparisons, f"{ci} of the {difference}", interval_cell),
            Line(shares.comparisons, f"P-value of the {difference}", p_value_cell),
        ]
    return [
        *lines,
        Line(["odds-ratio"], "Odds ratio", estimate_cell),
        Line(["odds-ratio"], f"{ci} of the odds ratio", interval_cell),
        Line(["odds-ratio"], "P-value of the odds ratio", p_value_cell),
    ]


def _notes(section: Section) -> list[str]:
    analysis = section.analysis
    derivation = list(no_response_notes(section))
    if any(rule.missing == "impute" for rule in analysis.responder_rules):
        as_recorded = ", from values on their recorded scale" if analysis.on_logs else ""
        derivation.insert(0, f"{imputation_note(section)} Response is derived in each completed dataset{as_recorded}.")
    notes = [
        " ".join(derivation),
        responder_model_note(section),
        contrasts_note(section, of_means=False),
        *inference_notes(section, large_sample=True),
        *nominal_notes(section),
        "CI = confidence interval; NE = not estimable, as when an arm has no responder; SE = standard error.",
    ]
    return list(filter(None, notes))
