"""A run gives its readers the files that are made here, which are the report, the RTF files, CSV files and ARS."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields

import numpy as np
import pandas as pd

from rtbmi.methods.blinded import marked
from rtbmi.methods.descriptive import measured_baseline
from rtbmi.methods.monitoring.figures import Monitoring
from rtbmi.methods.numerics.progress import working
from rtbmi.methods.result import Result
from rtbmi.schemas.locked_plan import Deviation, LockedPlan
from rtbmi.schemas.outputs import MONITORING, Changes, file_name
from rtbmi.schemas.study import Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.ars.reporting_event import ars_json
from rtbmi.tlf.datasets.csv_files import csv_bytes
from rtbmi.tlf.figures.picture import with_pictures
from rtbmi.tlf.model import Report, Text
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.render.press import Press
from rtbmi.tlf.report import make_report
from rtbmi.tlf.results import Section, StudyResults, gather_study, make_section

# An RTF file's name starts with its output's position, and programs open it by that name. So these outputs, which a
# study file of the first release gets unasked, take no position. Their tables have letters for numbers, likewise.
# Those of a lock and of a blinded run take none either, so that the other files keep their names to the end.
NOT_COUNTED = (
    *("estimands", "discontinuation-figure", "trajectory-figure", "settings", "diagnostics"),
    *("deviations", *MONITORING),
)
WHOLE_RTF = "report.rtf"  # It is outside rtf/, so that a program that takes every file there gets each output once.


def deliverables(
    study: Study,
    prepared: Mapping[str, Prepared],
    results: Mapping[str, Result],
    datasets: Sequence[str],
    templates: Mapping[str, bytes],
    changes: Changes | None,
    monitoring: Monitoring | None = None,
    locked_plan: LockedPlan | None = None,
    press: Press | None = None,
) -> dict[str, bytes]:
    """Return each file's content, by its path within the run folder."""
    sections = [make_section(study.report, a, prepared[a.id], results[a.id]) for a in study.with_only(results).analysis]
    gathered = gather_study(study, sections, datasets, changes, monitoring, locked_plan)
    with with_pictures(study.output.rtf):
        report = make_report(gathered, None, press.start if press and not templates else None)
    rtf_paths = _rtf_paths(report) if study.output.rtf else [""] * len(report.outputs)
    whole_rtf = WHOLE_RTF if study.output.rtf else ""
    files_of_outputs = [list(filter(None, ["report.pdf", path, whole_rtf])) for path in rtf_paths]
    tables = {name: csv_bytes(table) for name, table in _csv_tables(gathered).items()}
    ars = {"ars.json": ars_json(gathered, report, files_of_outputs)} if sections else {}
    rtf = _rtf_files(report, rtf_paths) if study.output.rtf else {}
    # The PDF is finished last, since the press's workers are drawing its tables in the meantime.
    return {**tables, **ars, "report.pdf": render_pdf(report, templates, press), **rtf}


def _csv_tables(study: StudyResults) -> dict[str, pd.DataFrame]:
    """Return the tables that are written as CSV, by file name. There is always results.csv, even with no row."""
    tables = {name: table for name, table in study.tables.items() if len(table) or name == "results.csv"}
    if study.sections:
        subjects = pd.concat(map(_imputed_subjects, study.sections))
        tables["imputed-subjects.csv"] = marked(subjects) if study.settings.study.blind else subjects
    if study.monitoring:
        tables |= study.monitoring.files()
    if study.locked_plan:
        rows = map(astuple, study.locked_plan.deviations)
        tables["deviations.csv"] = pd.DataFrame(rows, columns=[column.name for column in fields(Deviation)])
    return tables


def _rtf_paths(report: Report) -> list[str]:
    """Return the path of each output's own RTF file. It is empty for a text, which is only in the whole report."""
    paths, position, times_used = [], 0, Counter[str]()
    for output in report.outputs:
        position += output.name not in NOT_COUNTED
        name = f"{position:02}-{file_name(f'{output.label.lower()}-{output.name}')}"
        times_used[name] += 1  # Outputs that share a position can have numbers that differ only in what a name drops.
        name += f"-{times_used[name]}" if times_used[name] > 1 else ""
        paths.append("" if isinstance(output.body, Text) else f"rtf/{name}.rtf")
    return paths


def _rtf_files(report: Report, paths: Sequence[str]) -> dict[str, bytes]:
    from rtbmi.tlf.render.rtf import rtf_file, section_of  # rtflite is an extra
    from rtbmi.tlf.render.rtf_report import render_rtf_report

    files, sections = {}, []
    with working("Writing the RTF files", len(report.outputs)) as work:
        for path, output in zip(paths, report.outputs, strict=True):
            sections.append(section_of(report, output))
            if path:
                files[path] = rtf_file(report.paper, [sections[-1].written()])
            work.advance(1)
    return {**files, WHOLE_RTF: render_rtf_report(report, sections)}


def _imputed_subjects(section: Section) -> pd.DataFrame:
    """Return a row for each subject whose endpoint the analysis imputed."""
    trial, result = section.trial, section.result
    subjects = {
        "analysis": section.analysis.id,
        "subject": trial.subjects,
        "arm": np.array(trial.arms)[trial.arm],
        "reason": trial.events.reason if trial.events else "",
        "strategy": result.strategy,
        "baseline": measured_baseline(trial),
        "imputed_mean": result.imputed_mean,
        "imputed_sd": result.imputed_sd,
    }
    return pd.DataFrame(subjects)[section.endpoint_is_imputed]
