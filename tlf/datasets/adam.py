"""The imputed data as an ADaM BDS: a row for each imputation, subject and visit, the baseline included."""

import numpy as np
import pandas as pd

from rtbmi.methods.plan import Plan, make_plan
from rtbmi.methods.strategies.kinds_of_event import WORST
from rtbmi.methods.trial import Texts
from rtbmi.schemas.imputed_data import ADAM_LABELS, EXPORT_LABELS, dataset_name, export_labels
from rtbmi.schemas.study import Method
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.datasets.completed import Blocks, completed_values, stacked, study_ids, whole_if_all_are
from rtbmi.tlf.datasets.dataset import Dataset
from rtbmi.tlf.datasets.formats import file_bytes

KEYS = ("IMPNUM", "STUDYID", "USUBJID", "PARAMCD", "AVISITN")


def adam_bds(study: str, data: Prepared, method: Method, blocks: Blocks) -> pd.DataFrame:
    """`study` is the STUDYID where the data have none."""
    return _dataset(study, data, method, blocks, dataset_name(1)).whole()


def export_adam(study: str, data: Prepared, method: Method, blocks: Blocks, form: str, name: str) -> bytes:
    return file_bytes(_dataset(study, data, method, blocks, name), form)


def dtype_of(strategy: str, method: Method) -> str:
    """Returns CDISC's DTYPE for the strategy if it has one, and otherwise the strategy's name."""
    if strategy == WORST:  # the worst value observed in a group of subjects, or a stated worst case
        return "WOV" if method.worst_value is None else "WC"
    return "BLOCF" if strategy == "bocf" else strategy.upper()  # CDISC's BOCF is the *best* observation


def adam_labels(data: Prepared, method: Method) -> dict[str, str]:
    """Of the dataset's columns, in their order."""
    first = ["STUDYID", "USUBJID"]
    last = ["IMPNUM", "PARAMCD", "PARAM", "AVISIT", "AVISITN", "AVAL", "BASE", "BASETYPE", *_changes(method)]
    last += ["DTYPE", "ABLFL"]
    return {
        **{name: ADAM_LABELS[name] for name in first},
        **{variable.name: variable.label for variable in data.carried.variables},
        **{name: ADAM_LABELS[name] for name in last},
    }


def _changes(method: Method) -> list[str]:
    """CHG, and the column that the analysis's scale adds."""
    return ["CHG", *(name for name in export_labels(method) if name not in EXPORT_LABELS)]


def _dataset(study: str, data: Prepared, method: Method, blocks: Blocks, name: str) -> Dataset:
    trial, plan, labels = data.trial, make_plan(data.trial, method), adam_labels(data, method)
    after_baseline = completed_values(trial, plan, blocks)
    count = after_baseline.shape[2]
    values = np.concatenate([np.tile(trial.baseline[:, None, None], count), after_baseline], axis=1)
    one = _one_imputation(study, data, plan)

    def rows_of(imputations: range) -> pd.DataFrame:
        bds = stacked(one, values, imputations, method)
        bds.loc[bds["ABLFL"] == "Y", _changes(method)] = np.nan
        # ADaM allows a subject one baseline row for each parameter and BASETYPE, and each imputation has its own.
        types = pd.array([f"IMPUTATION {number + 1:0{len(str(count))}}" for number in imputations], "str")
        bds["BASETYPE"] = types.repeat(len(one))
        return bds[list(labels)]

    label = "Multiply Imputed Analysis Data" if method.drawn else "Conditional Mean Imputed Analysis Data"
    return Dataset(name, label, labels, count, len(one), rows_of, KEYS)


def _one_imputation(study: str, data: Prepared, plan: Plan) -> pd.DataFrame:
    """The columns that are the same in each."""
    trial, visits = data.trial, data.carried.visits
    subject, visit = (index.ravel() for index in np.indices((len(trial.arm), len(visits.names))))
    columns = {
        "STUDYID": study_ids(study, data)[subject],
        "USUBJID": np.array(trial.subjects)[subject],
        "PARAMCD": data.parameter_code,
        "PARAM": data.parameter,
        "AVISIT": np.array(visits.names)[visit],
        "AVISITN": whole_if_all_are(visits.numbers)[visit],
        "BASE": trial.baseline[subject],
        "DTYPE": _dtypes(data, plan).ravel(),
        "ABLFL": np.where(visit == 0, "Y", ""),
    }
    for variable in data.carried.variables:
        values = whole_if_all_are(variable.values) if variable.values.dtype.kind == "f" else variable.values
        columns[variable.name] = values[subject]
    return pd.DataFrame(columns)


def _dtypes(data: Prepared, plan: Plan) -> Texts:
    """The strategy of an imputed value, and the source's own DTYPE of any other: (n, 1 + K)."""
    imputed_by = np.column_stack([np.full(len(data.trial.arm), ""), plan.imputed_by])
    dtypes = np.full(imputed_by.shape, "")
    for dtype, has_it in data.carried.dtypes.items():
        dtypes = np.where(has_it, dtype, dtypes)
    for strategy in filter(None, np.unique(imputed_by).tolist()):
        dtypes = np.where(imputed_by == strategy, dtype_of(strategy, plan.method), dtypes)
    return dtypes
