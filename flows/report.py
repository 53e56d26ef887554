"""Every flow ends by rendering its report."""

from dataclasses import asdict
from typing import Any

from rtbmi.audit.fingerprint import installed_fonts
from rtbmi.flows.cluster import cluster_client
from rtbmi.flows.task_graph import TaskGraph
from rtbmi.tasks.step import Step
from rtbmi.tasks.study import Rendered


def render_report(
    tasks: TaskGraph, step: Step[Rendered], *arguments: object
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Return the report's files and the manifest's account of the PDF, and note the findings about the PDF.

    The installed fonts are part of the cache key, since they decide what the PDF can show.
    """
    if client := cluster_client():
        fonts = sorted(set(client.run(installed_fonts, on_error="ignore").values()))  # a worker may be lost just now
    else:
        fonts = [installed_fonts()]
    rendered = tasks.get(tasks.submit(step, "report", *arguments, depends_on=fonts))
    tasks.log.note(rendered.findings)
    return rendered.files, {"fonts": fonts, "findings": [asdict(finding) for finding in rendered.findings]}
