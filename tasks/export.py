"""The task that writes an analysis's imputed data."""

from rtbmi.tasks.step import Step
from rtbmi.tlf.datasets.imputed import export_imputed

EXPORT = Step("export", export_imputed, ("methods", "sources", "tlf"))
