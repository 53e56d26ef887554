"""The table of how the models were fitted, and how resampling went."""

from collections.abc import Iterator, Sequence

from rtbmi.methods.result import ModelFit
from rtbmi.methods.wording import fixed
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text.footnotes import abandoned_notes
from rtbmi.tlf.text.headings import analyses_named
from rtbmi.tlf.text.terms import INFERENCES

Row = tuple[str, ...]

NUMBERS = ("Subjects\nwith gaps", "Iterations", "EM's\nrate", "Steps of\na chain")
EM_NOTE = (
    "An imputation model with gaps is fitted by EM. Its rate of convergence is the largest fraction of information "
    "that the gaps hold, and sets the length of each imputation's chain of data augmentation. Without gaps, neither "
    "is needed."
)


def diagnostics_table(study: StudyResults) -> Iterator[Output]:
    sharing: dict[tuple[Row, ...], list[Section]] = {}
    for section in study.sections:
        if rows := tuple(_model_rows(section)):
            sharing.setdefault(rows, []).append(section)
    groups = [Group(analyses_named(sections), rows) for rows, sections in sharing.items()]
    if resampling := [row for section in study.sections for row in _resampling_rows(section)]:
        groups.append(Group("Resampling", resampling))
    if not groups:
        return
    table = TextTable([text_column(""), *map(Column, NUMBERS), text_column("Remarks")], groups)
    yield Output("Diagnostics of the Fits", table, _notes(study.sections), number="A2")


def _notes(sections: Sequence[Section]) -> list[str]:
    fits = [fit for section in sections for fit in section.result.diagnostics.models]
    on_treatment = ' A model "on treatment" has no post-event value, and serves the return to baseline.'
    return [EM_NOTE + on_treatment * any(fit.on_treatment for fit in fits)] if fits else []


def _model_rows(section: Section) -> Iterator[Row]:
    yield from map(_imputation_row, section.result.diagnostics.models)
    if section.observed_model and section.means.fit_remarks:
        iterations, remarks = section.means.fit_remarks
        yield section.observed_model.abbreviation, "", str(iterations), "", "", remarks


def _resampling_rows(section: Section) -> Iterator[Row]:
    remarks = list(abandoned_notes(section))
    for each in section.result.diagnostics.resampling:
        remarks.append(f"{INFERENCES[each.inference]}: {each.failed or 'none'} of {each.resamples} resamples failed.")
    if remarks:
        yield analyses_named([section]), *[""] * len(NUMBERS), " ".join(remarks)


def _imputation_row(fit: ModelFit) -> Row:
    name = fit.name + " on treatment" * fit.on_treatment
    em = (str(fit.em_iterations), fixed(fit.em_rate, 2)) if fit.subjects_with_gaps else ("", "")
    ridge = f"Ridge prior worth {fit.ridge:g} subjects." if fit.ridge else ""
    return name, str(fit.subjects_with_gaps), *em, str(fit.augmentation_steps or ""), ridge
