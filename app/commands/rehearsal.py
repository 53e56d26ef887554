"""What `check` does beyond validation, so that `run` refuses nothing that it passes."""

from collections.abc import Sequence

from rtbmi.api import run_analyses
from rtbmi.methods.inference.resampling import FEW_IMPUTATIONS, drawn_per_resample
from rtbmi.methods.plan import Plan
from rtbmi.pango import require_pango
from rtbmi.schemas.findings import Finding
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.validate import Validated, findings_of
from rtbmi.tlf.render.flaws import gathering_flaws


def _lighter(plan: Plan) -> Plan:
    """The resamples are the same, and whether one can be fitted does not depend on how many imputations it draws."""
    if drawn_per_resample(plan.method, "bootstrap") <= FEW_IMPUTATIONS:
        return plan
    return plan.with_method(plan.method.model_copy(update={"bootstrap_imputations": FEW_IMPUTATIONS}))


def rehearse(file: StudyFile, validated: Validated, datasets: Sequence[str]) -> list[Finding]:
    """Run the analyses, and any templates of the sponsor's, for their findings alone. Raises what `run` would."""
    results = run_analyses(file, {name: _lighter(plan) for name, plan in validated.plans.items()})
    findings = findings_of(file, validated, results)
    if not file.templates:
        return findings
    require_pango()
    from rtbmi.tlf.deliverables import deliverables  # WeasyPrint takes seconds to import

    with gathering_flaws() as flaws:
        deliverables(file.study, validated.prepared, results, datasets, file.templates, None)
    return [*findings, *flaws]
