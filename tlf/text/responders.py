"""The sentences on responder rules, which their table shares with the appendix of methods."""

from collections.abc import Iterator, Sequence

from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import Responder
from rtbmi.tlf.results import Section
from rtbmi.tlf.text.terms import NON_RESPONDER_IMPUTATION, join_with_and, model_terms, responder_rule


def rule_title(rule: Responder) -> str:
    return f"{rule.name} ({responder_rule(rule)})" if rule.name else responder_rule(rule).capitalize()


def failures_named(rule: Responder) -> str:
    return " or ".join(f'"{reason}"' for reason in rule.failures)


def no_response_notes(section: Section) -> Iterator[str]:
    """Who counts as a non-responder whatever was measured or imputed, and how imputed values are rounded."""
    rules = section.analysis.responder_rules
    if unimputed := [rule for rule in rules if rule.missing == "non-responder"]:
        yield (
            f"{_subject_under(section, unimputed)} with no value at {section.endpoint} counts as a non-responder "
            f"({NON_RESPONDER_IMPUTATION}){', unless still on treatment' if section.trial.is_ongoing.any() else ''}."
        )
    for rule in (rule for rule in rules if rule.round_to and rule.missing == "impute"):
        yield f"{_subject_under(section, [rule])}'s imputed value is first rounded to the nearest {rule.round_to:g}."
    for reasons in dict.fromkeys(failures_named(rule) for rule in rules if rule.failures):
        sharing = [rule for rule in rules if failures_named(rule) == reasons]
        yield (
            f"{_subject_under(section, sharing)} with an event for the reason {reasons} counts as a non-responder, "
            "whatever was measured."
        )


def _subject_under(section: Section, rules: Sequence[Responder]) -> str:
    if len(rules) == len(section.analysis.responder_rules):
        return "A subject"
    names = [f'"{rule.name}"' for rule in rules]
    return f"For {join_with_and(names)}, a subject"


def responder_model_note(section: Section) -> str:
    analysis = section.analysis
    common = ", with slopes common to all arms" if analysis.interactions else ""
    odds = (
        f"Odds ratios come from a logistic regression on {model_terms(section)}{common}, "
        "and are pooled on the log scale."
    )
    if by_score := [rule for rule in analysis.responder_rules if rule.interval == "score"]:
        which = (
            "" if len(by_score) == len(analysis.responder_rules) else f", for {quoted(rule.name for rule in by_score)}"
        )
        odds += f" Intervals and tests of percentages and their differences are by the score method{which}."
    if not any(rule.adjusted for rule in analysis.responder_rules):
        return f"Percentages and differences are unadjusted. {odds}"
    note = (
        f"Percentages and differences are unadjusted unless marked. {odds} "
        "Adjusted percentages average that regression's predictions for all subjects, as if each were in the arm."
    )
    if "rubin" in section.inferences:
        note += " Under Rubin's rules their variance is that of Ye, Bannick, Yi and Shao (2023)."
    return note
