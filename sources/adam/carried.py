"""What the imputed data carry over from their source. A flaw in it is a warning or a note, and stops nothing."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Texts, Trial
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.imputed_data import TEXT_BYTES
from rtbmi.sources.adam.baseline.rows import at_baseline
from rtbmi.sources.adam.columns import FoundInData
from rtbmi.sources.adam.prepared import Carried
from rtbmi.sources.adam.records.observations import Observations
from rtbmi.sources.adam.records.visit_numbers import read_visits
from rtbmi.sources.adam.records.visit_values import read_dtypes
from rtbmi.sources.adam.subjects.subject_level import Subjects, sole_values, subject_records
from rtbmi.sources.adam.subjects.variables import subject_variables
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.cells.text import names


def read_carried(
    validation: Validation, subjects: Subjects, trial: Trial, outcome: Observations, found: FoundInData
) -> Carried:
    validation = validation.with_empty_log()
    baseline_rows = at_baseline(validation, subjects.bds_rows, found.baseline_visit)
    study_ids, study_source = _study_ids(validation, subjects)
    return Carried(
        study_ids=study_ids,
        variables=subject_variables(validation, subjects, trial, found.arm),
        visits=read_visits(validation, subjects.bds_rows, outcome.records, baseline_rows),
        dtypes=_dtypes(validation, subjects, trial, outcome.records, baseline_rows),
        sources={"STUDYID": study_source, **_sources(validation, found.baseline_visit)},
        findings=tuple(validation.findings),
    )


def _study_ids(validation: Validation, subjects: Subjects) -> tuple[Texts, str]:
    """Each subject's, since pooled data have several; and where they are from. ADSL comes first."""
    ids, sources = pd.Series(np.nan, subjects.ids, dtype=object), []
    tables = [table for table in reversed(validation.tables) if table.has("STUDYID")]
    for table in tables:
        if ids.notna().all():
            break
        records = subject_records(validation, subjects, table, "STUDYID", names)
        usable = [text for text in records["value"].unique() if 0 < len(text.encode()) <= TEXT_BYTES]
        found = sole_values(records[records["value"].isin(usable)], subjects.ids)
        if found[ids.isna()].notna().any():
            ids = ids.where(ids.notna(), found)
            sources.append(table.column_named("STUDYID"))

    lacking = ids.index[ids.isna()]
    if tables and len(lacking):
        is_one_study = ids.nunique() == 1
        given = f'"{ids.dropna().iloc[0]}", as the others have' if is_one_study else "the study file's study.id"
        problem = (
            f"It is empty, too long, or not the same on every row, for {len(lacking)} subjects, "
            f"such as {quoted(lacking[:3])}. In the imputed data they have {given}."
        )
        validation.warn(tables[0], "column STUDYID", problem, "Give each subject one STUDYID.")
        ids = ids.fillna(ids.dropna().iloc[0] if is_one_study else "")
    return np.array(ids.fillna(""), str), "; else ".join(sources)


def _dtypes(
    validation: Validation, subjects: Subjects, trial: Trial, records: pd.DataFrame, baseline_rows: pd.Index
) -> dict[str, Flags]:
    """`records` are the outcome's. A baseline has the DTYPE of the rows that hold it, if they agree."""
    bds = validation.bds
    if not bds.has("DTYPE"):
        return {}
    flagged = validation.records(bds, baseline_rows, validation.columns.value, bds.numbers)
    holds_baseline = (
        flagged["value"].to_numpy() == trial.baseline[subjects.ids.get_indexer(pd.Index(flagged["subject"]))]
    )
    flagged = flagged.assign(value=read_dtypes(bds, baseline_rows))[holds_baseline]
    of_baseline = sole_values(flagged, subjects.ids).fillna("")

    cells = {}
    for dtype in sorted({*records["dtype"].unique(), *of_baseline.unique()} - {""}):
        with_it = records[records["dtype"] == dtype]
        has_it = np.zeros(trial.outcome.shape, bool)
        has_it[subjects.ids.get_indexer(pd.Index(with_it["subject"])), with_it["k"].to_numpy()] = True
        was_not_discarded = ~np.isnan(trial.outcome)
        cells[dtype] = np.column_stack([of_baseline == dtype, has_it & was_not_discarded])
    return cells


def _sources(validation: Validation, baseline_visit: str) -> dict[str, str]:
    """Of the columns that the study file may name otherwise. Empty where the data have none."""
    bds, columns = validation.bds, validation.columns
    in_bds = {"PARAMCD": columns.parameter, "PARAM": "PARAM", "AVISIT": columns.visit, "AVAL": columns.value}
    sources = {name: bds.column_named(column) if bds.has(column) else "" for name, column in in_bds.items()}
    if validation.wide:
        sources |= {"AVISIT": f"{bds.name}, the names of its columns", "AVAL": f"{bds.name}, the visit's column"}

    # In the order in which `baseline.values` tries them.
    in_column = [table.column_named(columns.baseline) for table in validation.tables if table.has(columns.baseline)]
    rows = f'visit "{baseline_visit}"' if baseline_visit else "the ABLFL row" if bds.has("ABLFL") else ""
    on_rows = [f"{sources['AVAL']} at {rows}"] if rows else []
    baselines = [*in_column[:1], *on_rows, *in_column[1:]]
    subject = validation.home_or_bds(columns.subject).column_named(columns.subject)
    if validation.wide and columns.subject.upper() not in validation.wide_columns:
        subject = f"{bds.name}, the number of the row"
    return sources | {"USUBJID": subject, "BASE": "; else ".join(baselines)}
