"""The flow from a study file to a run folder."""

from datetime import UTC, datetime
from pathlib import Path

from prefect import flow
from prefect.task_runners import ThreadPoolTaskRunner

from rtbmi.audit.manifest import make_manifest
from rtbmi.audit.run_folder import seal
from rtbmi.flows.analysis import submit_analysis
from rtbmi.flows.work import Work, log
from rtbmi.methods.cores import cores, one_blas_thread
from rtbmi.schemas.findings import InputError
from rtbmi.sources.study_file import load_study
from rtbmi.sources.validate import check_analyses, located
from rtbmi.tasks import data, report


@flow(name="rtbmi run", task_runner=ThreadPoolTaskRunner(max_workers=cores()), persist_result=False)
def run_study(study: str | Path, out: str | Path = "reports") -> Path:
    """Analyse a study into a new folder under `out`, and return that folder."""
    started, work = datetime.now(UTC), Work()
    try:
        with one_blas_thread():
            file = load_study(study)
            extract, analyses = data.read(file), file.study.analysis
            tables = work.put(extract.tables)
            validated = [work.submit(data.validate, a.id, tables, file.study.columns, a.selection) for a in analyses]
            prepared = check_analyses(file, lambda analysis: work.get(validated[analyses.index(analysis)]))
            pooled = [submit_analysis(work, a, prepared[a.id].trial) for a in analyses]
            diagnostics = {}
            for analysis, result in zip(analyses, pooled, strict=True):
                with located(file, analysis):
                    diagnostics[analysis.id] = work.get(result).diagnostics
                log.info("Analysed %s", analysis.id)
            log.info("Rendering the report")
            files = work.get(work.submit(report.render, "report", file.study, validated, pooled, extract.tables.names))
    except InputError as error:
        raise error.without_data() from None
    log.info("%s", work.tally())
    manifest = make_manifest(file, extract.origins, diagnostics, work.record(), started)
    return seal(Path(out), {**files, "study.toml": file.content}, manifest)
