"""The making of one run folder, which `run` and `refresh` share."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from rtbmi.audit.diff import Run, compare, open_run
from rtbmi.audit.inputs import analysed_values, input_files
from rtbmi.audit.run_folder import Attempt, seal
from rtbmi.flows.analysis import submit_analysis
from rtbmi.flows.report import render_report
from rtbmi.flows.task_graph import Work
from rtbmi.methods.numerics.cores import one_blas_thread
from rtbmi.methods.result import result_tables
from rtbmi.schemas.findings import in_analysis
from rtbmi.schemas.outputs import Changes, file_name
from rtbmi.sources.extract import Extract
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.sources.validate import check_analyses, located
from rtbmi.tasks import data, report


def make_run(
    attempt: Attempt, file: StudyFile, extract: Extract, manifest: dict[str, Any], previous: Path | None = None
) -> Path:
    """With a `previous` run, the report opens with what changed since."""
    work, study = Work(), file.study
    with one_blas_thread():
        tables = work.put(extract.tables)
        validated = {a.id: work.submit(data.validate, a.id, tables, study.columns, a.selection) for a in study.analysis}
        prepared = check_analyses(file, lambda analysis: work.get(validated[analysis.id]))
        for name, checked in prepared.items():
            work.note(checked.findings, name)
        work.say(f"Validated {' and '.join(extract.tables.names)}")

        pooled, exports, results = {}, {}, {}
        for number, analysis in enumerate(study.analysis, 1):
            pooled[analysis.id], completed = submit_analysis(work, analysis, prepared[analysis.id].trial)
            for form in study.output.imputed:
                arguments = (study.study.id, validated[analysis.id], analysis.method, completed, form)
                exports[f"imputed/{number}-{file_name(analysis.id)}.{form}"] = work.submit(
                    report.export, analysis.id, *arguments
                )
        for analysis in study.analysis:
            with located(file, analysis):
                results[analysis.id] = work.get(pooled[analysis.id])
            work.note((in_analysis(f, file.name, analysis.id) for f in results[analysis.id].findings), analysis.id)
            work.say(f"Analysed {analysis.id}")

        run = Run(manifest, analysed_values(prepared), result_tables(results)["results.csv"])
        changes = work.put(Changes(previous.name, compare(open_run(previous), run))) if previous else None
        names = extract.tables.names
        files, pdf = render_report(work, report.render, study, validated, pooled, names, file.templates, changes)
        files |= {name: work.get(export) for name, export in exports.items()}
    work.say(f"Rendered the report. {work.tally()}")

    files |= input_files(study, extract.tables, run.analysed)
    files |= {f"templates/{name}": content for name, content in file.templates.items()}
    files |= {"study.toml": file.content, "findings.csv": work.findings_file(), "run.log": work.log_file()}
    diagnostics = {name: asdict(result.diagnostics) for name, result in results.items()}
    return seal(attempt, files, {**manifest, "diagnostics": diagnostics, "pdf": pdf, "tasks": work.record()})
