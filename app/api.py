"""The Python API: the flow's analyses, with no Prefect, no server and no files written."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rtbmi.methods.analysis import run_analysis
from rtbmi.methods.cores import cores, one_blas_thread
from rtbmi.methods.plan import make_plan
from rtbmi.methods.result import Diagnostics, Result
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.results import results_table
from rtbmi.sources.extract import read_data
from rtbmi.sources.prepared import Prepared
from rtbmi.sources.study_file import StudyFile, load_study
from rtbmi.sources.validate import located, validate_study


@dataclass(frozen=True)
class Results:
    table: pd.DataFrame  # the rows of results.csv
    findings: tuple[Finding, ...]  # warnings and notes
    diagnostics: dict[str, Diagnostics]  # by analysis id


def analyze(
    study: str | Path | Mapping[str, Any], bds: pd.DataFrame | None = None, adsl: pd.DataFrame | None = None
) -> Results:
    """Run every analysis of a study, given as a path or as a mapping laid out like the study file.

    Data frames replace the study's [data]. Bad input raises `InputError`, which carries all findings.
    """
    file = load_study(study)
    prepared = validate_study(file, read_data(file, bds, adsl).tables)
    results = run_analyses(file, prepared)
    return Results(
        results_table({name: result.table for name, result in results.items()}),
        tuple(dict.fromkeys(finding for data in prepared.values() for finding in data.findings)),
        {name: result.diagnostics for name, result in results.items()},
    )


def run_analyses(file: StudyFile, prepared: Mapping[str, Prepared]) -> dict[str, Result]:
    results = {}
    with one_blas_thread():
        threads = ThreadPoolExecutor(cores())
        try:
            for analysis in file.study.analysis:
                with located(file, analysis):
                    results[analysis.id] = run_analysis(
                        make_plan(prepared[analysis.id].trial, analysis.method), threads.map
                    )
        finally:
            threads.shutdown(cancel_futures=True)
    return results
