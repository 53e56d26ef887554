"""A block as an analysis of the standard, with its results."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version

from rtbmi.schemas.study.data import role_of
from rtbmi.tlf.ars.blocks import SUBGROUPS, TESTING, TIPPING_GRID, TIPPING_POINTS, Block, Row
from rtbmi.tlf.ars.catalogue import Catalogue, Json, in_order
from rtbmi.tlf.ars.groupings import Grouping, add_grouping, cell_of, groupings_of
from rtbmi.tlf.ars.methods import add_method, what_is_done
from rtbmi.tlf.ars.selection import Datasets, analysis_set, data_subset, dataset_names
from rtbmi.tlf.ars.terminology import REASON, Categories
from rtbmi.tlf.results.estimates import as_printed
from rtbmi.tlf.results.study import StudyResults
from rtbmi.tlf.text.headings import distinct_subtitle
from rtbmi.tlf.text.numbers import fixed, p_value
from rtbmi.tlf.text.terms import INFERENCES

STUDY_FILE = "study.toml"


@dataclass
class Definitions:
    """What the analyses refer to. It grows as they are described."""

    categories: Categories
    sets: Catalogue = field(default_factory=lambda: Catalogue("Set"))
    subsets: Catalogue = field(default_factory=lambda: Catalogue("Subset"))
    groupings: Catalogue = field(default_factory=lambda: Catalogue("Grouping"))
    methods: Catalogue = field(default_factory=lambda: Catalogue("Method"))


def document_id(file: str) -> str:
    return f"File_{file.replace('.', '_')}"


def _block_name(block: Block) -> str:
    """What tells it from the other blocks of its analysis."""
    section, first = block.section, block.first
    when = f"at {section.endpoint}" if block.when == "endpoint" else "at earlier visits"
    parts = [what_is_done(block), "averaged over visits" if block.when == "averages" else when]
    if block.file == SUBGROUPS:
        parts.append(f"by {first.subgroup}")
    if block.file in (TIPPING_GRID, TIPPING_POINTS, TESTING):
        parts.append(f"for {first.arm}")
    if block.file == TIPPING_POINTS:
        parts.append(f"with δ sought in {first.shifted}")
    hypothesis = f'Hypothesis "{first.name}". ' if block.file == TESTING else ""
    return f"{hypothesis}{', '.join(parts)} ({INFERENCES[first.inference]})"


def analysis(
    block: Block, purpose: Json, study: StudyResults, definitions: Definitions, printed: Collection[str]
) -> Json:
    """`printed` are the columns that get a formatted value."""
    section, names = block.section, dataset_names(study.settings)
    datasets = Datasets(names[role_of(section.analysis.dataset)], names.get("adsl", "ADSL"))
    method = add_method(definitions.methods, block, study.settings.testing)
    groupings = [(each, add_grouping(definitions.groupings, each, datasets)) for each in groupings_of(block)]
    criteria, subset = section.data.criteria, data_subset(section, datasets)
    return {
        "id": block.id,
        "name": f"{section.analysis.id}: {_block_name(block)}",
        "description": _description(block, study),
        "reason": REASON,
        "purpose": purpose,
        "categoryIds": definitions.categories.of_block(block),
        "documentRefs": [{"referenceDocumentId": document_id(block.file)}],
        "programmingCode": {
            "context": f"rtbmi {version('rtbmi')}",
            "documentRef": {"referenceDocumentId": document_id(STUDY_FILE)},
            "parameters": [{"name": "analysis", "value": [section.analysis.id]}],
        },
        "dataset": datasets.bds,
        **_variable(block),
        "analysisSetId": definitions.sets.add(analysis_set(section, datasets))["id"],
        # Wide data may have no rows to choose among.
        **({"dataSubsetId": definitions.subsets.add(subset)["id"]} if criteria.rows or criteria.values_unused else {}),
        "methodId": method["id"],
        "orderedGroupings": in_order(
            {"groupingId": entry["id"], "resultsByGroup": grouping.by_group} for grouping, entry in groupings
        ),
        "results": list(_results(block, method, groupings, printed)),
    }


def _description(block: Block, study: StudyResults) -> str:
    section = block.section
    sentences = [f"{distinct_subtitle(section, study)}."]
    sentences.append("Under the primary inference." if block.has_primary_inference else "Under a further inference.")
    if section.is_left_out.any():
        sentences.append(f"The model leaves out {section.is_left_out.sum()} subjects with no value after baseline.")
    estimand = section.analysis.estimand.model_dump()
    sentences += [f"Estimand, {attribute}: {text.rstrip('.')}." for attribute, text in estimand.items() if text]
    return " ".join(sentences)


def _variable(block: Block) -> Json:
    """The measured value, since changes are derived from it. Wide data may have several such columns in a block."""
    value_columns = block.section.data.criteria.value_columns
    visits = value_columns if block.when == "averages" else {row.values.visit for row in block.rows}
    columns = {value_columns[visit] for visit in visits}
    return {"variable": columns.pop()} if len(columns) == 1 else {}


def _results(
    block: Block, method: Json, groupings: Sequence[tuple[Grouping, Json]], printed: Collection[str]
) -> Iterator[Json]:
    group_ids = [{group["label"]: group["id"] for group in entry["groups"]} for _, entry in groupings]
    for row in block.rows:
        groups = []
        for (grouping, entry), ids in zip(groupings, group_ids, strict=True):
            group = {"groupId": ids[cell_of(row.values, grouping.column)]} if grouping.by_group else {}
            groups.append({"groupingId": entry["id"], **group})
        formatted = _formatted(block, row) if printed else {}
        for operation in method["operations"]:
            result, column = {"operationId": operation["id"], "resultGroups": groups}, operation["label"]
            if row.texts[column]:
                result["rawValue"] = row.texts[column]
                if column in printed:
                    result["formattedValue"] = formatted[column]
            yield result


def _formatted(block: Block, row: Row) -> dict[str, str]:
    shown = as_printed(block.section, row.values)
    return {
        "estimate": fixed(shown.estimate, shown.places),
        "se": fixed(shown.se, shown.places + 1),
        "lower": fixed(shown.lower, shown.places),
        "upper": fixed(shown.upper, shown.places),
        "p_value": p_value(row.values.p_value),
    }
