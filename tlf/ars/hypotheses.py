"""The whole of an `all_of` and a p-value from another program are analyses of the standard that read no dataset."""

from collections.abc import Iterator

from rtbmi.methods.multiplicity.words import OF_PARTS, TAKEN_AS_GIVEN, source_notes, text_in
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.study import Testing
from rtbmi.tlf.ars.analyses import OF_DECISIONS, Definitions, add_operations, document_id, procedure_sentence
from rtbmi.tlf.ars.blocks import TESTING, ArsRow, Json, rows_of_file
from rtbmi.tlf.ars.terminology import NOT_STATED, reason
from rtbmi.tlf.results import StudyResults


def analyses_without_data(study: StudyResults, definitions: Definitions) -> Iterator[Json]:
    """Yield an analysis for each row of testing.csv that belongs to none of the study's analyses."""
    if testing := study.settings.testing:
        rows = [row for row in rows_of_file(study, TESTING) if not text_in(row.values, "analysis")]
        for number, row in enumerate(rows, 1):
            yield {"id": f"Test{number}", **_without_data(row, testing, definitions, reason(study, "", True))}


def _without_data(row: ArsRow, testing: Testing, definitions: Definitions, why: Json) -> Json:
    name = row.values.name
    if text_in(row.values, "source"):
        what, how = "P-value from another program, which rtbmi did not compute", [TAKEN_AS_GIVEN]
        description = " ".join(source_notes(test for test in testing.tests if test.name == name))
        p_value = "Two-sided p-value, as the study file states it"
    else:
        what, how = "Intersection–union test", []
        parts = next(hypothesis.tests for hypothesis in testing.hypotheses if hypothesis.name == name)
        description = " ".join([f"Its parts are {quoted(part.name for part in parts)}.", *source_notes(parts)])
        p_value = "Largest two-sided p-value of the parts"
    if text_in(row.values, "part_of") or not how:
        how.append(OF_PARTS)

    names = {"p_value": p_value, **OF_DECISIONS}
    described = {"name": what, "description": " ".join([*how, procedure_sentence(testing)])}
    method, results = add_operations(definitions.methods, described, names), []
    for operation in method["operations"]:
        text = row.texts[operation["label"]]
        results.append({"operationId": operation["id"], "resultGroups": [], **({"rawValue": text} if text else {})})
    return {
        "name": f'Hypothesis "{name}". {what}',
        "description": description,
        "reason": why,
        "purpose": NOT_STATED,
        "categoryIds": definitions.categories.of_row(row.values),
        "documentRefs": [{"referenceDocumentId": document_id(TESTING)}],
        "methodId": method["id"],
        "orderedGroupings": [],
        "results": results,
    }
