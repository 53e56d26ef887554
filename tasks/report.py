"""The task that renders a study's outputs."""

from collections.abc import Sequence

from rtbmi.methods.result import Result
from rtbmi.schemas.study import Study
from rtbmi.sources.prepared import Prepared
from rtbmi.tasks.step import step


@step("render", "methods", "sources", "templates", "tlf")
def render(
    study: Study, prepared: Sequence[Prepared], results: Sequence[Result], datasets: Sequence[str]
) -> dict[str, bytes]:
    # WeasyPrint and matplotlib take seconds to import, which a cached report does not need.
    from rtbmi.tlf.deliverables import deliverables

    return deliverables(study, prepared, results, datasets)
