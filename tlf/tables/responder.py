"""The table of an analysis's responder endpoints."""

from collections.abc import Iterator

from rtbmi.methods.estimators.responder.model import cannot_respond, responds
from rtbmi.schemas.study import Responder
from rtbmi.tlf.model import Group, Output
from rtbmi.tlf.results import ADJUSTED_SHARES, SHARES, MeanQuantities, Section
from rtbmi.tlf.tables.by_arm import (
    ArmLine,
    counts_by_arm,
    estimate_and_se_cell,
    estimate_cell,
    groups_by_inference,
    interval_cell,
    p_value_cell,
    subject_rows,
    table_of_arms_and_contrasts,
)
from rtbmi.tlf.text.estimates import contrasts_note, or_in_appendix
from rtbmi.tlf.text.footnotes import imputation_note, inference_notes, nominal_notes
from rtbmi.tlf.text.headings import responder_subtitle
from rtbmi.tlf.text.numbers import level
from rtbmi.tlf.text.responders import no_response_notes, responder_model_note, rule_title
from rtbmi.tlf.text.terms import or_contrast


def responder_table(section: Section) -> Iterator[Output]:
    rules = section.analysis.responder_rules
    if not rules:
        return
    title = f"Responders at {section.endpoint}"
    subjects = subject_rows(section, are_imputed=all(rule.missing == "impute" for rule in rules))
    if len(rules) == 1:
        (rule,) = rules
        title += f": {rule_title(rule)}"
        groups = [Group("", [*subjects, *_count_rows(section, rule)]), *_estimate_groups(section, rule, about="")]
    else:
        groups = [Group("", subjects)]
        for rule in rules:
            groups.append(Group(rule_title(rule), list(_count_rows(section, rule))))
            groups += _estimate_groups(section, rule, about=rule.name)
    table = table_of_arms_and_contrasts(section, groups)
    yield Output(title, table, _notes(section), subtitle=responder_subtitle(section))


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


def _estimate_groups(section: Section, rule: Responder, about: str) -> Iterator[Group]:
    """Adjusted estimates have groups of their own, so that each group fits on a page, under its heading."""
    ci = f"{level(section.analysis.alpha)} CI"
    odds_ratios = [
        ArmLine(["odds-ratio"], "Odds ratio", estimate_cell),
        ArmLine(["odds-ratio"], f"{ci} of the odds ratio", interval_cell),
        ArmLine(["odds-ratio"], "P-value of the odds ratio", p_value_cell),
    ]
    yield from groups_by_inference(section, [*_share_lines(section, SHARES), *odds_ratios], about, rule=rule.name)
    if rule.adjusted:
        about = f"{about}, adjusted" if about else "Adjusted"
        yield from groups_by_inference(section, _share_lines(section, ADJUSTED_SHARES), about, rule=rule.name)


def _share_lines(section: Section, shares: MeanQuantities) -> list[ArmLine]:
    ci = f"{level(section.analysis.alpha)} CI"
    difference = f"Difference from {section.reference}{or_contrast(section)}"
    return [
        ArmLine([shares.of_arm], "Responders, % (SE)", estimate_and_se_cell),
        ArmLine(shares.comparisons, f"{difference}, % (SE)", estimate_and_se_cell),
        ArmLine(shares.comparisons, f"{ci} of the difference", interval_cell),
        ArmLine(shares.comparisons, "P-value of the difference", p_value_cell),
    ]


def _notes(section: Section) -> list[str]:
    analysis = section.analysis
    derivation = [or_in_appendix(" ".join(no_response_notes(section)), "who counts as a non-responder")]
    if any(rule.missing == "impute" for rule in analysis.responder_rules):
        as_recorded = ", from values on their recorded scale" if analysis.on_logs else ""
        derivation.insert(0, f"{imputation_note(section)} Response is derived in each completed dataset{as_recorded}.")
    notes = [
        " ".join(derivation).strip(),
        responder_model_note(section),
        or_in_appendix(contrasts_note(section, of_means=False), "the weights of each contrast"),
        *inference_notes(section, large_sample=True),
        *nominal_notes(section),
        "CI = confidence interval; NE = not estimable, as when an arm has no responder; SE = standard error.",
    ]
    return list(filter(None, notes))
