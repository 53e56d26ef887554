"""ars.json as a whole."""

import json
from collections.abc import Sequence

from rtbmi.tlf.ars.analyses import STUDY_FILE, Definitions, analysis, document_id
from rtbmi.tlf.ars.blocks import TIPPING_GRID, blocks_of, grids_are_too_large
from rtbmi.tlf.ars.catalogue import Json
from rtbmi.tlf.ars.outputs import list_of_analyses, list_of_outputs, outputs_of
from rtbmi.tlf.ars.selection import dataset_names
from rtbmi.tlf.ars.shown import blocks_shown, printed_columns
from rtbmi.tlf.ars.terminology import TERMINOLOGY_EXTENSIONS, Categories, purposes
from rtbmi.tlf.model import Report
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.headings import page_header

_on_one_line = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def ars_json(study: StudyResults, report: Report, files: Sequence[Sequence[str]]) -> bytes:
    """`files` are those that hold each of the report's outputs, by path within the run folder."""
    return f"{_indented(_reporting_event(study, report, files))}\n".encode()


def _indented(value: object, margin: str = "\n") -> str:
    """With each result on one line. Python's own indenting makes a larger file, several times as slowly."""
    inner = f"{margin} "
    if isinstance(value, dict) and "operationId" not in value:
        members = (f"{inner}{_on_one_line(key)}: {_indented(member, inner)}" for key, member in value.items())
        return f"{{{','.join(members)}{margin}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return f"[{','.join(inner + _indented(item, inner) for item in value)}{margin}]"
    return _on_one_line(value)


def _reporting_event(study: StudyResults, report: Report, files: Sequence[Sequence[str]]) -> Json:
    blocks, definitions = blocks_of(study), Definitions(Categories(study.sections))
    shown = blocks_shown(report.outputs, blocks)
    shown_in: dict[str, set[str]] = {block.id: set() for block in blocks}
    for output, its_blocks in zip(report.outputs, shown, strict=True):
        for block in its_blocks:
            shown_in[block.id].add(output.name)
    purpose = purposes(study, blocks)
    analyses = [
        analysis(block, purpose[block.id], study, definitions, printed_columns(block, shown_in[block.id]))
        for block in blocks
    ]
    outputs = outputs_of(report, files, definitions.categories)

    heading = study.settings.study
    documents = [STUDY_FILE, *(name for name, table in study.tables.items() if len(table))]
    return {
        "id": "ReportingEvent",
        "name": page_header(f"Study {heading.id}", heading.title),
        "label": heading.id,
        "description": _description(study),
        "mainListOfContents": list_of_analyses(outputs, shown, {each["id"]: each["name"] for each in analyses}),
        "otherListsOfContents": [list_of_outputs(outputs)],
        "referenceDocuments": [{"id": document_id(name), "name": name, "location": f"./{name}"} for name in documents],
        "terminologyExtensions": TERMINOLOGY_EXTENSIONS,
        "analysisOutputCategorizations": definitions.categories.categorizations,
        "analysisSets": definitions.sets.entries,
        "dataSubsets": definitions.subsets.entries,
        "analysisGroupings": definitions.groupings.entries,
        "methods": definitions.methods.entries,
        "analyses": analyses,
        "outputs": outputs,
    }


def _description(study: StudyResults) -> str:
    data_cut = study.settings.study.data_cut
    sentences = [f"Data cut: {data_cut.rstrip('.')}."] if data_cut else []
    datasets = zip(dataset_names(study.settings).values(), study.sources, strict=False)
    sentences.append(f"Datasets: {'; '.join(f'{name} is {source}' for name, source in datasets)}.")
    if grids_are_too_large(study):
        rows = len(study.tables[TIPPING_GRID])
        sentences.append(f"The tipping grids are left out for their size: {TIPPING_GRID} has their {rows:,} rows.")
    return " ".join(sentences)
