"""A block of results becomes an analysis of the standard, with its method and operations. Start at `analysis`."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rtbmi.methods.contract import all_measures, is_on_log_scale
from rtbmi.methods.estimators.mean_words import IN_EACH_CELL
from rtbmi.methods.multiplicity.words import OF_PARTS, text_in, within_level
from rtbmi.methods.wording import fixed, join_with_and, level, visit_name
from rtbmi.schemas.findings import headlines
from rtbmi.schemas.study import Testing
from rtbmi.tlf.ars.blocks import (
    SUBGROUPS,
    TESTING,
    TIPPING_GRID,
    TIPPING_POINTS,
    VALUE_COLUMNS,
    Block,
    Catalogue,
    Json,
    in_order,
)
from rtbmi.tlf.ars.groupings import (
    Grouping,
    add_grouping,
    analysis_set,
    cell_of,
    data_subset,
    datasets_of,
    groupings_of,
)
from rtbmi.tlf.ars.terminology import Categories, reason
from rtbmi.tlf.results import ResultRow, Section, StudyResults, arm_name, as_printed, tipping_grid
from rtbmi.tlf.text.filled_values import filled_terms_notes
from rtbmi.tlf.text.footnotes import imputation_note, margin_note, scale_note, worst_is_not_shifted
from rtbmi.tlf.text.headings import distinct_subtitle, program_name
from rtbmi.tlf.text.terms import INFERENCES, PROCEDURE_NAMES, p_value, resampled_within

OF_DECISIONS = {
    "adjusted_p": "P-value adjusted for multiplicity",
    "alpha": "Two-sided level at which the hypothesis was last tested",
    "rejected": "Whether the hypothesis is rejected",
    "decision": "Decision of the testing procedure",
}


def _quantity_name(block: Block) -> str:
    estimator = block.variable.estimator
    if block.measure:
        return block.variable.labels[block.quantity]
    return "Interaction of arm and subgroup" + ("" if estimator.gives_means else f", for the {estimator.name}")


def _what_is_done(block: Block) -> str:
    """Return the name of the block's method, without its inference."""
    name = _quantity_name(block)
    if block.variable.title:
        name += f": {block.variable.title}"
    if block.file == TESTING:
        return f"Test of {block.first.test}. {name}"
    kind = {TIPPING_POINTS: "Tipping point. ", TIPPING_GRID: "Tipping grid. "}.get(block.file, "")
    return f"{kind}{name}"


def _add_method(catalogue: Catalogue, block: Block, testing: Testing | None) -> Json:
    """Add the block's method to the catalogue, and return it. An operation's label is its column in the CSV file."""
    names, columns = _operation_names(block), VALUE_COLUMNS[block.file]
    # A column that is empty throughout does not apply, and is left out. The main one always applies.
    main = columns[0] if block.measure else "p_value"
    applying = [column for column in columns if column == main or any(row.texts[column] for row in block.rows)]
    method = {
        "name": f"{_what_is_done(block)} ({INFERENCES[block.first.inference]})",
        "description": " ".join(filter(None, _sentences(block, testing))),
    }
    return add_operations(catalogue, method, {column: names[column] for column in applying})


def add_operations(catalogue: Catalogue, method: Json, names: Mapping[str, str]) -> Json:
    """Add the method with an operation for each column that `names` has a name for, and return it."""
    operations = in_order({"name": name, "label": column} for column, name in names.items())
    added = catalogue.add({**method, "operations": operations})
    added["operations"] = [{"id": f"{added['id']}_{operation['label']}", **operation} for operation in operations]
    return added


def _operation_names(block: Block) -> dict[str, str]:
    of_log = " of the log of the ratio" if is_on_log_scale(block.quantity) else ""
    confidence = level(block.section.analysis.alpha)
    names = {
        "estimate": _quantity_name(block),
        "se": f"Standard error{of_log}",
        "df": "Degrees of freedom",
        "lower": f"Lower {confidence} confidence limit",
        "upper": f"Upper {confidence} confidence limit",
        "p_value": "Two-sided p-value",
        "p_noninferiority": "One-sided p-value for non-inferiority",
        "mc_error": f"Monte Carlo error{of_log}",
        "fmi": "Fraction of missing information",
        "conclusion": "Conclusion, not adjusted for multiplicity",
        **OF_DECISIONS,
    }
    if block.section.analysis.draws_nothing:  # The file holds every cell of the results, and so this one too.
        names["mc_error"] = "Error from random draws, which is 0 since no value is drawn"
    if not block.measure:
        names |= {"p_value": "P-value of the interaction", "df": "Denominator degrees of freedom"}
    elif block.measure.tested_by:
        names["p_value"] += f", from the {all_measures()[block.measure.tested_by].label}"
    if block.file == TESTING and block.first.test == "non-inferiority":
        names["p_value"] = "One-sided p-value for non-inferiority, doubled"
    is_tipping = block.file in (TIPPING_POINTS, TIPPING_GRID)
    if is_tipping and (grid := tipping_grid(block.section, block.first.arm, block.first)):
        names |= {"delta": f"The δ at which {grid.claim} is lost", "holds": f"Whether {grid.claim} holds"}
    return names


def _sentences(block: Block, testing: Testing | None) -> Iterator[str]:
    section, variable = block.section, block.variable
    if text_in(block.first, "subgroup"):
        how = IN_EACH_CELL if variable.estimator.gives_means else "in which each level is analysed by itself"
        yield f"The subgroup has an analysis of its own, {how}. It is otherwise as the main analysis, which follows."
    if not variable.missing_values:
        yield imputation_note(section)
    else:
        yield from filled_terms_notes(section)
    yield from variable.notes
    if block.measure and block.measure.percent:
        yield "Raw values are proportions, and formatted values are percentages."
    if variable.estimator.gives_means:
        yield scale_note(section)
    if any(measure.takes_margin for measure in variable.estimator.measures):
        yield margin_note(section)
    if block.first.inference == "bootstrap":
        yield f"The bootstrap draws {section.analysis.resamples} resamples within {resampled_within(section)}."
    if block.file in (TIPPING_POINTS, TIPPING_GRID):
        shifted = f"the {section.filled_adjective} responses at {section.endpoint}"
        yield f"δ is added to {shifted}.{worst_is_not_shifted(section)}"
    if section.cautions:
        yield f"Caution: {headlines(section.cautions)}."
    if block.file == TESTING and testing:
        yield OF_PARTS if text_in(block.first, "part_of") else ""
        yield procedure_sentence(testing)


def procedure_sentence(testing: Testing) -> str:
    return f"Hypotheses are tested by {PROCEDURE_NAMES[testing.procedure]}, at a familywise α of {testing.alpha:g}."


STUDY_FILE = "study.toml"


@dataclass
class Definitions:
    """This holds what the analyses refer to, and grows as they are described."""

    categories: Categories
    sets: Catalogue = field(default_factory=lambda: Catalogue("Set"))
    subsets: Catalogue = field(default_factory=lambda: Catalogue("Subset"))
    groupings: Catalogue = field(default_factory=lambda: Catalogue("Grouping"))
    methods: Catalogue = field(default_factory=lambda: Catalogue("Method"))


def document_id(file: str) -> str:
    return f"File_{file.replace('.', '_')}"


def program_of(analysis_id: str) -> Json:
    return {
        "context": program_name(),
        "documentRef": {"referenceDocumentId": document_id(STUDY_FILE)},
        "parameters": [{"name": "analysis", "value": [analysis_id]}],
    }


def _block_name(block: Block) -> str:
    """Return a name that tells the block from the others of its analysis."""
    section, first = block.section, block.first
    when = f"at {section.endpoint}" if block.when == "endpoint" else "at earlier visits"
    parts = [_what_is_done(block), "averaged over visits" if block.when == "averages" else when]
    if block.file == SUBGROUPS:
        parts.append(f"by {first.subgroup}")
    if block.file in (TIPPING_GRID, TIPPING_POINTS, TESTING) and arm_name(first):
        parts.append(f"for {first.arm}")
    if block.file == TIPPING_POINTS:
        parts.append(f"with δ sought in {first.shifted}")
    hypothesis = f'Hypothesis "{first.name}". ' if block.file == TESTING else ""
    return f"{hypothesis}{', '.join(parts)}{within_level(first) if hypothesis else ''} ({INFERENCES[first.inference]})"


def analysis(
    block: Block, purpose: Json, study: StudyResults, definitions: Definitions, printed: Collection[str]
) -> Json:
    """Return the block as an analysis of the standard. `printed` names the columns that get a formatted value."""
    section, datasets = block.section, datasets_of(block.section.analysis, study)
    method = _add_method(definitions.methods, block, study.settings.testing)
    groupings = [(each, add_grouping(definitions.groupings, each, datasets)) for each in groupings_of(block)]
    criteria, subset = section.data.criteria, data_subset(section, datasets)

    sentences = [f"{distinct_subtitle(section, study)}."]
    sentences.append("Under the primary inference." if block.has_primary_inference else "Under a further inference.")
    if section.is_left_out.any():
        sentences.append(f"The model leaves out {section.is_left_out.sum()} subjects with {section.no_value}.")
    if section.leaves_out_values:
        times = dict.fromkeys(row.values.visit for row in block.rows)
        counts = [f"{section.analysed_at(time).sum()} at {visit_name(time)}" for time in times]
        sentences.append(f"It leaves out subjects who lack a value, and analyses {join_with_and(counts)}.")
    sentences += [f"Estimand, {key}: {text.rstrip('.')}." for key, text in section.analysis.estimand if text]

    # The variable is the measured value, since changes are derived from it. Wide data may have several in a block.
    visits = criteria.value_columns if block.when == "averages" else {row.values.visit for row in block.rows}
    variables = {criteria.value_columns[visit] for visit in visits}
    return {
        "id": block.id,
        "name": f"{section.analysis.id}: {_block_name(block)}",
        "description": " ".join(sentences),
        "reason": reason(study, section.analysis.id, block.file == TESTING),
        "purpose": purpose,
        "categoryIds": definitions.categories.of_block(block),
        "documentRefs": [{"referenceDocumentId": document_id(block.file)}],
        "programmingCode": program_of(section.analysis.id),
        "dataset": datasets.bds,
        **({"variable": variables.pop()} if len(variables) == 1 else {}),
        "analysisSetId": definitions.sets.add(analysis_set(section, datasets))["id"],
        # Wide data may have no rows to choose among.
        **({"dataSubsetId": definitions.subsets.add(subset)["id"]} if criteria.rows or criteria.values_unused else {}),
        "methodId": method["id"],
        "orderedGroupings": in_order(
            {"groupingId": entry["id"], "resultsByGroup": grouping.by_group} for grouping, entry in groupings
        ),
        "results": list(_results(block, method, groupings, printed)),
    }


def _results(
    block: Block, method: Json, groupings: Sequence[tuple[Grouping, Json]], printed: Collection[str]
) -> Iterator[Json]:
    group_ids = [{group["label"]: group["id"] for group in entry["groups"]} for _, entry in groupings]
    for row in block.rows:
        groups = []
        for (grouping, entry), ids in zip(groupings, group_ids, strict=True):
            group = {"groupId": ids[cell_of(row.values, grouping.column)]} if grouping.by_group else {}
            groups.append({"groupingId": entry["id"], **group})
        formatted = _formatted(block.section, row.values) if printed else {}
        for operation in method["operations"]:
            result, column = {"operationId": operation["id"], "resultGroups": groups}, operation["label"]
            if row.texts[column]:
                result["rawValue"] = row.texts[column]
                if column in printed:
                    result["formattedValue"] = formatted[column]
            yield result


def _formatted(section: Section, row: ResultRow) -> dict[str, str]:
    shown = as_printed(section, row)
    texts = {column: fixed(getattr(shown, column), shown.places) for column in ("estimate", "lower", "upper")}
    return texts | {"se": fixed(shown.se, shown.places + 1), "p_value": p_value(row.p_value)}
