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
from rtbmi.methods.trial import Floats
from rtbmi.schemas.outputs import EXPORT_LABELS
from rtbmi.schemas.study import Method
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.datasets.csv_files import csv_bytes


def imputed_bds(study: str, data: Prepared, method: Method, blocks: Sequence[Sequence[Floats]]) -> pd.DataFrame:
    trial, plan = data.trial, make_plan(data.trial, method)
    by_block = [plan.completed_data(block).datasets().squeeze(axis=2) for block in blocks]
    values = np.concatenate(by_block, axis=2)  # (n, K, M)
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
    terms = {t.name.upper(): t.as_recorded for t in trial.terms}
    one = one.assign(**{name: column[subject] for name, column in terms.items()})
    bds = one.iloc[np.tile(one.index, values.shape[2])].reset_index(drop=True)
    bds["IMPNUM"], bds["AVAL"] = bds.index // len(one) + 1, values.transpose(2, 0, 1).ravel()
    return bds.assign(CHG=bds["AVAL"] - bds["BASE"])[[*EXPORT_LABELS, *terms]]


def export_imputed(study: str, data: Prepared, method: Method, blocks: Sequence[Sequence[Floats]], form: str) -> bytes:
    bds = imputed_bds(study, data, method, blocks)
    labels = {name: EXPORT_LABELS.get(name) or data.labels.get(name, name) for name in bds.columns}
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
