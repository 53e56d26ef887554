"""The tasks that make a study's deliverables."""

from collections.abc import Mapping, Sequence

from rtbmi.methods.result import Result
from rtbmi.methods.trial import Floats
from rtbmi.schemas.outputs import Changes
from rtbmi.schemas.study import Method, Study
from rtbmi.sources.prepared import Prepared
from rtbmi.tasks.step import step
from rtbmi.tlf.export import export_imputed


@step("render", "methods", "sources", "templates", "tlf")
def render(
    study: Study,
    prepared: Mapping[str, Prepared],
    results: Mapping[str, Result],
    datasets: Sequence[str],
    templates: Mapping[str, bytes],
    changes: Changes | None,
) -> dict[str, bytes]:
    # WeasyPrint and matplotlib take seconds to import, which a cached report does not need.
    from rtbmi.tlf.deliverables import deliverables

    return deliverables(study, prepared, results, datasets, templates, changes)


@step("export", "methods", "sources", "tlf")
def export(study: str, data: Prepared, method: Method, blocks: Sequence[Sequence[Floats]], form: str) -> bytes:
    return export_imputed(study, data, method, blocks, form)
