"""The files that a run gives its readers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rtbmi.methods.result import Result
from rtbmi.schemas.results import results_table
from rtbmi.schemas.study import Study
from rtbmi.sources.prepared import Prepared
from rtbmi.tlf.model import Section
from rtbmi.tlf.pdf import render_pdf
from rtbmi.tlf.report import make_report, make_section
from rtbmi.tlf.spreadsheet import csv_bytes


def deliverables(
    study: Study, prepared: Sequence[Prepared], results: Sequence[Result], datasets: Sequence[str]
) -> dict[str, bytes]:
    """By path within the run folder."""
    sections = [make_section(*parts) for parts in zip(study.analysis, prepared, results, strict=True)]
    return {
        "results.csv": csv_bytes(results_table({s.analysis.id: s.result.table for s in sections})),
        "imputed-subjects.csv": csv_bytes(pd.concat(map(_imputed_subjects, sections))),
        "report.pdf": render_pdf(make_report(study.study, sections, datasets)),
    }


def _imputed_subjects(section: Section) -> pd.DataFrame:
    trial, result = section.trial, section.result
    subjects = {
        "analysis": section.analysis.id,
        "subject": trial.subjects,
        "arm": np.array(trial.arms)[trial.arm],
        "baseline": trial.baseline,
        "imputed_mean": result.imputed_mean,
        "imputed_sd": result.imputed_sd,
    }
    return pd.DataFrame(subjects)[np.isnan(trial.outcome[:, -1])]
