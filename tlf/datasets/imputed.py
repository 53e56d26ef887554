"""The imputed data as an ADaM-style BDS: a row for each imputation, subject and visit."""

import tempfile
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
from pyarrow import parquet

from rtbmi.methods.plan import make_plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import NO_LEVEL, Floats, Trial
from rtbmi.schemas.imputed_data import export_labels
from rtbmi.schemas.study import Method
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.datasets.csv_files import csv_bytes

COPIED = 1e-14  # logs as near as this differ only by rounding


def imputed_bds(study: str, data: Prepared, method: Method, blocks: Sequence[Sequence[Floats]]) -> pd.DataFrame:
    trial, plan = data.trial, make_plan(data.trial, method)
    by_block = [plan.completed_data(block).datasets().squeeze(axis=2) for block in blocks]
    values = np.concatenate(by_block, axis=2)  # (n, K, M)
    if method.on_logs:
        values = _from_logs(values, trial, method)
    subject, visit = (index.ravel() for index in np.indices(trial.outcome.shape))
    one = pd.DataFrame(
        {
            "STUDYID": study,
            "USUBJID": np.array(trial.subjects)[subject],
            "TRTP": np.array(trial.arms)[trial.arm[subject]],
            "PARAMCD": data.parameter_code,
            "PARAM": data.parameter,
            "AVISIT": np.array(trial.visits)[visit],
            "AVISITN": visit + 1,
            "BASE": trial.baseline[subject],
            "DTYPE": np.strings.upper(plan.imputed_by).ravel(),
        }
    )
    terms = {term.name.upper(): term.as_recorded for term in trial.terms}
    for subgroup in trial.subgroups:
        levels = subgroup.as_recorded
        terms.setdefault(subgroup.name.upper(), np.where(levels == NO_LEVEL, "", levels))
    one = one.assign(**{name: column[subject] for name, column in terms.items()})
    bds = one.iloc[np.tile(one.index, values.shape[2])].reset_index(drop=True)
    bds["IMPNUM"], bds["AVAL"] = bds.index // len(one) + 1, values.transpose(2, 0, 1).ravel()
    bds["CHG"] = bds["AVAL"] - bds["BASE"]
    if method.on_logs:
        bds["R2BASE"] = bds["AVAL"] / bds["BASE"]
    elif method.response == "percent-change":
        bds["PCHG"] = 100 * bds["CHG"] / bds["BASE"]
    return bds[[*export_labels(method), *terms]]


def _from_logs(logs: Floats, trial: Trial, method: Method) -> Floats:
    """(n, K, M). exp(log(x)) is not quite x, so what was observed, copied or cut off gets the recorded number back."""
    settings = [*(method.bounds or ()), method.worst_value or 0]
    recorded = np.concatenate([trial.baseline, trial.outcome.ravel(), settings])
    recorded = np.unique(recorded[recorded > 0])
    nearest = np.searchsorted(np.log(recorded), logs - COPIED).clip(max=len(recorded) - 1)
    is_copy = np.abs(np.log(recorded)[nearest] - logs) <= COPIED
    values = np.where(is_copy, recorded[nearest], as_recorded(logs, method))
    observed = trial.outcome[:, :, None]
    return np.where(np.isnan(observed), values, observed)


def export_imputed(study: str, data: Prepared, method: Method, blocks: Sequence[Sequence[Floats]], form: str) -> bytes:
    bds = imputed_bds(study, data, method, blocks)
    labels = {name: export_labels(method).get(name) or data.labels.get(name, name) for name in bds.columns}
    if form == "csv":
        return csv_bytes(bds)
    if form == "parquet":
        table, file = pa.Table.from_pandas(bds), BytesIO()
        fields = [field.with_metadata({"label": labels[field.name]}) for field in table.schema]
        parquet.write_table(table.cast(pa.schema(fields)), file)
        return file.getvalue()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "admi.xpt")
        short = [label.encode()[:40].decode(errors="ignore") for label in labels.values()]
        pyreadstat.write_xport(bds, path, "Multiply Imputed Analysis Data", list(short), "ADMI", file_format_version=5)
        return path.read_bytes()
