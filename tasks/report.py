"""The task `RENDER` makes a study's deliverables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from rtbmi.methods.result import Result
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.outputs import Changes
from rtbmi.schemas.study import Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tasks.step import Step
from rtbmi.tlf.render.flaws import gathering_flaws


@dataclass(frozen=True)
class Rendered:
    files: dict[str, bytes]  # by path within the run folder
    findings: tuple[Finding, ...]  # what the PDF lacks


def rendered(make_files: Callable[[], dict[str, bytes]]) -> Rendered:
    with gathering_flaws() as findings:
        files = make_files()
    return Rendered(files, tuple(findings))


def render(
    study: Study,
    prepared: Mapping[str, Prepared],
    results: Mapping[str, Result],
    datasets: Sequence[str],
    templates: Mapping[str, bytes],
    changes: Changes | None,
) -> Rendered:
    # WeasyPrint and matplotlib take seconds to import, which a cached report does not need.
    from rtbmi.tlf.deliverables import deliverables

    return rendered(lambda: deliverables(study, prepared, results, datasets, templates, changes))


REPORTING = ("methods", "sources", "templates", "tlf")
RENDER = Step("render", render, REPORTING)
