"""The report's outputs, and the lists of contents that link them to analyses."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from rtbmi.tlf.ars.blocks import Block
from rtbmi.tlf.ars.catalogue import Json, in_order
from rtbmi.tlf.ars.terminology import Categories
from rtbmi.tlf.model import Output, Report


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
