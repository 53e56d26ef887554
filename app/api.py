"""The Python API: the flow's analyses, with no Prefect, no server and no files written."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rtbmi.methods.graph import run_analysis
from rtbmi.methods.numerics.cores import cores, one_blas_thread
from rtbmi.methods.plan import make_plan
from rtbmi.methods.result import Diagnostics, Result, result_tables
from rtbmi.schemas.findings import Finding
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import StudyFile, load_study
from rtbmi.sources.validate import findings_of, located, validate_study


@dataclass(frozen=True)
class Results:
    table: pd.DataFrame  # the rows of results.csv
    findings: tuple[Finding, ...]  # warnings and notes
    diagnostics: dict[str, Diagnostics]  # by analysis id
    tipping: pd.DataFrame  # the rows of tipping.csv
    tipping_points: pd.DataFrame  # the rows of tipping-points.csv


def analyze(
    study: str | Path | Mapping[str, Any], bds: pd.DataFrame | None = None, adsl: pd.DataFrame | None = None
) -> Results:
    """Run every analysis of a study, given as a path or as a mapping laid out like the study file.

    Data frames replace the study's [data]. Bad input raises `InputError`, which carries all findings.
    """
    file = load_study(study)
    prepared = validate_study(file, read_data(file, bds, adsl).tables)
    results = run_analyses(file, prepared)
    tables = result_tables(results)
    return Results(
        tables["results.csv"],
        tuple(dict.fromkeys(finding for found in findings_of(file, prepared, results).values() for finding in found)),
        {name: result.diagnostics for name, result in results.items()},
        tables["tipping.csv"],
        tables["tipping-points.csv"],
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
