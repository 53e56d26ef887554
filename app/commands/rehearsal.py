"""What `check` does beyond validation, so that `run` refuses nothing that it passes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rtbmi.api import run_analyses
from rtbmi.methods.inference.resampling import drawn_per_resample
from rtbmi.pango import require_pango
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.study import Analysis
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.validate import findings_of
from rtbmi.tlf.render.flaws import gathering_flaws

FEW_IMPUTATIONS = 5


def _lighter(analysis: Analysis) -> Analysis:
    """The resamples are the same, and whether one can be fitted does not depend on how many imputations it draws."""
    if drawn_per_resample(analysis, "bootstrap") <= FEW_IMPUTATIONS:
        return analysis
    return analysis.model_copy(update={"bootstrap_imputations": FEW_IMPUTATIONS})


def rehearse(file: StudyFile, prepared: Mapping[str, Prepared], datasets: Sequence[str]) -> list[Finding]:
    """Run the analyses, and any templates of the sponsor's, for their findings alone. Raises what `run` would."""
    study = file.study.model_copy(update={"analysis": tuple(map(_lighter, file.study.analysis))})
    results = run_analyses(replace(file, study=study), prepared)
    findings = [finding for found in findings_of(file, prepared, results).values() for finding in found]
    if not file.templates:
        return findings
    require_pango()
    from rtbmi.tlf.deliverables import deliverables  # WeasyPrint takes seconds to import

    with gathering_flaws() as flaws:
        deliverables(study, prepared, results, datasets, file.templates, None)
    return [*findings, *flaws]
