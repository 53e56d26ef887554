"""ars.json as a whole: the report's outputs, and the analyses that each shows."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from rtbmi.methods.estimators.mean_words import MEANS
from rtbmi.tlf.ars.analyses import STUDY_FILE, Definitions, analysis, document_id
from rtbmi.tlf.ars.blocks import (
    RESULTS,
    SUBGROUPS,
    TESTING,
    TIPPING_GRID,
    TIPPING_POINTS,
    Block,
    Json,
    blocks_of,
    grids_are_too_large,
    in_order,
)
from rtbmi.tlf.ars.groupings import dataset_names
from rtbmi.tlf.ars.terminology import TERMINOLOGY_EXTENSIONS, Categories, purposes
from rtbmi.tlf.model import Output, Report
from rtbmi.tlf.results import Section, StudyResults, tipping_grid, variable_name
from rtbmi.tlf.text.headings import page_header

# --- Which results each of the report's outputs shows.

# The columns of the results that each kind of `TableLine` prints.
PRINTED_BY = {
    "estimate": ["estimate"],
    "estimate and SE": ["estimate", "se"],
    "interval": ["lower", "upper"],
    "p-value": ["p_value"],
}
TIPPING_OUTPUTS = ("tipping", "tipping-figure")


def blocks_shown(outputs: Sequence[Output], blocks: Sequence[Block]) -> list[list[Block]]:
    """For each output. One that shows no result, such as a table of missing data, has none."""
    earlier = Counter[tuple[str, tuple[str, ...]]]()  # outputs with the same name, about the same analyses
    shown = []
    for output in outputs:
        about = [block for block in blocks if block.section.analysis.id in output.analyses]
        if output.name in TIPPING_OUTPUTS:
            position = earlier[output.name, output.analyses]
            shown.append([block for block in about if _is_of_grid(block, position)])
        else:
            shown.append([block for block in about if _shows(output, block)])
        earlier[output.name, output.analyses] += 1
    return shown


def _is_of_grid(block: Block, position: int) -> bool:
    """The report has an analysis's grids in the order of its arms and contrasts."""
    if block.file not in (TIPPING_GRID, TIPPING_POINTS) or not block.has_primary_inference:
        return False
    arms = [arm for arm in block.section.arms_and_contrasts if tipping_grid(block.section, arm)]
    return bool(block.first.arm == arms[position])


def _shows(output: Output, block: Block) -> bool:
    """Tell whether an output, which is about the block's analysis, shows any of its results."""
    headline, quantity, estimator = block.section.headline, block.quantity, block.variable.estimator
    of_results = block.file == RESULTS
    of_primary_results = of_results and block.has_primary_inference
    of_subgroups = block.file == SUBGROUPS and block.has_primary_inference
    is_its_interaction = not block.measure and not set(output.quantities).isdisjoint(
        filter(None, block.variable.headline)
    )
    match output.name:
        case "testing":
            return block.file == TESTING
        case "summary" | "forest-figure":
            return of_primary_results and _is_summarised(block)
        case "primary":
            return of_results and estimator.gives_means and block.when != "earlier visits"
        case "visits":
            return of_primary_results and quantity in headline
        case "change-figure":
            return of_primary_results and quantity == headline.of_arm and block.when != "averages"
        case "subgroups":
            return of_subgroups and (quantity in output.quantities or is_its_interaction)
        case "subgroup-figure":
            is_overall = of_primary_results and block.when == "endpoint"
            return (of_subgroups or is_overall) and (quantity in output.quantities or is_its_interaction)
        case "monte-carlo":
            is_at_endpoint = of_results and quantity in MEANS and block.when == "endpoint"
            return is_at_endpoint and block.first.inference == _inference_of_monte_carlo(block.section)
    return of_results and output.name == estimator.key


def _is_summarised(block: Block) -> bool:
    rows = (comparison.row for comparison in block.comparisons)
    own = (block.quantity, block.first.visit, variable_name(block.first))
    return any((row.quantity, row.visit, variable_name(row)) == own for row in rows)


def _inference_of_monte_carlo(section: Section) -> str:
    return "rubin" if "rubin" in section.analysis.inference else section.primary_inference


def printed_columns(block: Block, outputs: Collection[str]) -> list[str]:
    """Those that the analysis's own tables print, given the names of the outputs that show the block."""
    variable, measure = block.variable, block.measure
    if not {"primary", "visits", "subgroups", variable.estimator.key}.intersection(outputs):
        return []
    if not measure:
        return ["p_value"]
    if block.file == SUBGROUPS:
        shown = {
            "estimate" if measure.log_scale else "estimate and SE",
            *["interval", "p-value"] * measure.compares_arms,
        }
    else:
        shown = {line.shows for _, lines in variable.blocks for line in lines if measure.name in line.quantities}
    return [column for kind, columns in PRINTED_BY.items() if kind in shown for column in columns]


# --- The report's outputs, and the lists of contents that link them to analyses.


def outputs_of(report: Report, files: Sequence[Sequence[str]], categories: Categories) -> list[Json]:
    """`files` are those that hold each output."""
    counts, entries = Counter[str](), []
    for output, paths in zip(report.outputs, files, strict=True):
        counts[output.name] += 1
        output_id = f"Out_{output.name}_{counts[output.name]}"
        entries.append(
            {
                "id": output_id,
                "name": _full_title(output),
                "label": output.label,
                "categoryIds": categories.of_analyses(output.analyses),
                "fileSpecifications": [_file(path) for path in paths],
                "displays": in_order([{"display": _display(f"{output_id}_display", output, report.header)}]),
            }
        )
    return entries


def _full_title(output: Output) -> str:
    return ". ".join(filter(None, [output.label, output.title, output.subtitle]))


def _file(path: str) -> Json:
    return {"name": path, "fileType": {"controlledTerm": path.rpartition(".")[2]}, "location": f"./{path}"}


def _display(display_id: str, output: Output, header: str) -> Json:
    texts = {
        "Header": [header],
        "Title": [output.label, output.title, output.subtitle, output.population],
        "Footnote": [] if output.name == "changes" else output.footnotes,  # which name a run, and so a time
        "Footer": [output.source],
    }
    sections = []
    for kind, lines in texts.items():
        numbered = enumerate(filter(None, lines), 1)
        parts = in_order({"subSection": {"id": f"{display_id}_{kind}_{n}", "text": text}} for n, text in numbered)
        if parts:
            sections.append({"sectionType": kind, "orderedSubSections": parts})
    return {"id": display_id, "name": output.title, "displayTitle": _full_title(output), "displaySections": sections}


def _nested_list(items: Iterable[Json], level: int) -> Json:
    return {"listItems": in_order({**item, "level": level} for item in items)}


def _output_item(output: Json) -> Json:
    return {"name": output["name"], "outputId": output["id"]}


def list_of_analyses(outputs: Sequence[Json], shown: Sequence[Sequence[Block]], names: Mapping[str, str]) -> Json:
    """Each output with the analyses that it shows, and then those that none shows. `names` are by analysis id."""

    def sublist(ids: Sequence[str]) -> Json:
        return {"sublist": _nested_list(({"name": names[each], "analysisId": each} for each in ids), 2)} if ids else {}

    items = []
    for output, blocks in zip(outputs, shown, strict=True):
        items.append(_output_item(output) | sublist([block.id for block in blocks]))
    in_report = {block.id for blocks in shown for block in blocks}
    if others := [each for each in names if each not in in_report]:
        items.append({"name": "Results that only the CSV files hold", **sublist(others)})
    return {"name": "List of Analyses", "contentsList": _nested_list(items, 1)}


def list_of_outputs(outputs: Sequence[Json]) -> Json:
    return {"name": "List of Outputs", "contentsList": _nested_list(map(_output_item, outputs), 1)}


# --- ars.json as a whole.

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
