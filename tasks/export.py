"""These tasks write an analysis's imputed data."""

from rtbmi.tasks.step import Step
from rtbmi.tlf.datasets.derivations import derivations_csv
from rtbmi.tlf.datasets.imputed import export_adam, export_imputed

EXPORT = Step("export", export_imputed, ("methods", "sources", "tlf"))
EXPORT_ADAM = Step("export-adam", export_adam, ("methods", "sources", "tlf"))
DERIVATIONS = Step("derivations", derivations_csv, ("methods", "sources", "tlf"))
