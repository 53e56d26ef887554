"""The step that ends every flow: its report."""

from dataclasses import asdict
from typing import Any

from rtbmi.audit.fingerprint import installed_fonts
from rtbmi.flows.cluster import cluster_client
from rtbmi.flows.task_graph import TaskGraph
from rtbmi.tasks.report import Rendered
from rtbmi.tasks.step import Step


def render_report(
    tasks: TaskGraph, step: Step[Rendered], *arguments: object
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Returns the files, and the manifest's account of the PDF. Its findings are cached with it, and noted here."""
    if client := cluster_client():
        fonts = sorted(set(client.run(installed_fonts, on_error="ignore").values()))  # a worker may be lost just now
    else:
        fonts = [installed_fonts()]
    rendered = tasks.get(tasks.submit(step, "report", *arguments, depends_on=fonts))
    tasks.log.note(rendered.findings)
    return rendered.files, {"fonts": fonts, "findings": [asdict(finding) for finding in rendered.findings]}
