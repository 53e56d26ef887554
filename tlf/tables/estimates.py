"""The table of any estimator but that of the means, laid out from its description."""

from collections.abc import Iterator

from rtbmi.methods.wording import Description, Variable, or_in_appendix
from rtbmi.tlf.model import Group, Output
from rtbmi.tlf.results import Section
from rtbmi.tlf.tables.by_arm import counts_by_arm, groups_by_inference, subject_rows, table_of_arms_and_contrasts
from rtbmi.tlf.text.estimates import contrasts_note
from rtbmi.tlf.text.footnotes import imputation_note, inference_notes, margin_note, nominal_notes
from rtbmi.tlf.text.headings import estimator_subtitle


def estimates_table(section: Section, description: Description) -> Iterator[Output]:
    variables = description.variables
    title = f"{description.title} at {section.endpoint}"
    subjects = subject_rows(section, are_imputed=not any(variable.missing_values for variable in variables))
    if len(variables) == 1:
        (variable,) = variables
        title += f": {variable.title}" if variable.title else ""
        groups = [Group("", [*subjects, *_count_rows(section, variable)]), *_estimate_groups(section, variable, "")]
    else:
        groups = [Group("", subjects)]
        for variable in variables:
            groups.append(Group(variable.title, _count_rows(section, variable)))
            groups += _estimate_groups(section, variable, variable.name)
    table = table_of_arms_and_contrasts(section, groups)
    yield Output(title, table, _notes(section, description), subtitle=estimator_subtitle(section, description))


def _count_rows(section: Section, variable: Variable) -> list[list[str]]:
    return [[label, *counts_by_arm(section, subjects)] for label, subjects in variable.counts]


def _estimate_groups(section: Section, variable: Variable, name: str) -> Iterator[Group]:
    """Yield a group for each of the variable's blocks and each inference. `name` begins their headings."""
    for heading, lines in variable.blocks:
        about = ", ".join(filter(None, [name, heading])) if name else heading.capitalize()
        yield from groups_by_inference(section, lines, about, variable=variable.name)


def _notes(section: Section, description: Description) -> list[str]:
    imputes = not all(variable.missing_values for variable in description.variables)
    takes_margin = any(measure.takes_margin for measure in description.estimator.measures)
    notes = [
        f"{imputation_note(section) if imputes else ''} {description.derivation}".strip(),
        description.model,
        or_in_appendix(contrasts_note(section, of_means=False), "the weights of each contrast"),
        *inference_notes(section, description),
        *nominal_notes(section),
        f"{margin_note(section) if takes_margin else ''} {description.abbreviations}".strip(),
    ]
    return list(filter(None, notes))
