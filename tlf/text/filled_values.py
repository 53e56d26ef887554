"""These sentences say what is assumed where a value is carried forward or left out, and which terms were filled in."""

from collections.abc import Iterator

from rtbmi.methods.wording import counted, fixed, join_with_and, visit_name
from rtbmi.schemas.study.method import LOCF, OBSERVED
from rtbmi.tlf.results import Section

# Each ends a sentence that begins with its subject, such as "This".
ASSUMPTIONS = {
    LOCF: "assumes that a subject's outcome would not have changed since it was last observed",
    OBSERVED: "assumes that subjects with no value at a visit are like those with one, given the model's terms",
}
SUBJECTS = {LOCF: "Carrying the last value forward", OBSERVED: "Leaving subjects out"}


def assumptions(section: Section, with_rules: bool = True) -> Iterator[str]:
    """Yield what each of those two strategies assumes, if the analysis follows it, and then how it goes about it."""
    for name in (name for name in section.strategies if name in ASSUMPTIONS):
        yield f"{'This' if section.strategies == [name] else SUBJECTS[name]} {ASSUMPTIONS[name]}."
        if name == LOCF and with_rules:
            yield from nothing_to_carry(section)
    if section.analysis.draws_nothing and "bocf" in section.strategies:
        yield "Carrying the baseline forward assumes that the outcome went back to exactly that."


def nothing_to_carry(section: Section) -> Iterator[str]:
    """Yield what becomes of a subject whose first visit is missing, if there is any such subject."""
    at_first_visit = section.result.imputed_by[:, 0]
    if (at_first_visit == LOCF).any():
        yield "With no earlier value, the baseline is carried."
    if (at_first_visit == OBSERVED).any() and OBSERVED not in section.analysis.strategies:
        yield "A subject with nothing to carry is left out of that visit."


def numbers_analysed(section: Section) -> str:
    """Count the subjects in the analysis of each visit, as in "231 at Week 8 and 234 at Week 16"."""
    visits = enumerate(section.trial.visits)
    return join_with_and([f"{section.analysed(k).sum()} at {visit_name(visit)}" for k, visit in visits])


def model_inference_notes(section: Section) -> Iterator[str]:
    """Yield the sentences on the inference "model", which say what it overlooks."""
    if len(section.inferences) > 1:
        yield "Model-based: the fit's own standard errors and degrees of freedom."
    if section.fills_in and section.has_missing:
        yield f"Inference treats values {section.filled_word} as if they were measured."


def filled_terms_notes(section: Section) -> Iterator[str]:
    """Yield a sentence on the baselines and covariates that were filled in, with each one's count and value."""
    parts = []
    for filled in section.data.filled:
        term = filled.column
        if isinstance(filled.value, str):
            given, value = "commonest level", f'"{filled.value}"'
        elif filled.key == "missing_baseline":
            given = "geometric mean" if section.analysis.transform == "log" else "mean"
            term, value = "the baseline", fixed(filled.value, section.places)
        else:
            given, value = "mean", f"{filled.value:.6g}"
        if section.is_planned:
            parts.append(f"{term} (with the {given})")
        else:
            parts.append(f"{term} for {counted(int(filled.subjects.sum()), 'subject')} (with the {given}, {value})")
    if parts:
        opening = "Any missing terms are" if section.is_planned else "Missing terms were"
        yield f"{opening} filled in from all arms: {join_with_and(parts)}."


def measured_only_notes(section: Section) -> Iterator[str]:
    """Yield a sentence for a table that describes the baselines, if some of them were filled in."""
    is_filled = section.trial.baseline_is_filled
    if is_filled is not None and is_filled.any():
        yield f"Descriptive statistics of the baseline and the change omit filled-in baselines ({is_filled.sum()})."
