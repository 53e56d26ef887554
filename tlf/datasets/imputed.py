"""The imputed data of `imputed/`: a row for each imputation, subject and visit after baseline.

Programs rely on these rows and columns. `adam.py` has the same values as ADaM lays them out.
"""

import numpy as np
import pandas as pd

from rtbmi.methods.plan import make_plan
from rtbmi.methods.trial import NO_LEVEL
from rtbmi.schemas.imputed_data import export_labels
from rtbmi.schemas.study import Method
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.datasets.completed import Blocks, completed_values, stacked, study_ids, whole_if_all_are
from rtbmi.tlf.datasets.dataset import Dataset
from rtbmi.tlf.datasets.formats import file_bytes


def export_imputed(study: str, data: Prepared, method: Method, blocks: Blocks, form: str) -> bytes:
    """`study` is the STUDYID where the data have none."""
    return file_bytes(_dataset(study, data, method, blocks), form)


def _dataset(study: str, data: Prepared, method: Method, blocks: Blocks) -> Dataset:
    trial, plan, visits = data.trial, make_plan(data.trial, method), data.carried.visits
    values = completed_values(trial, plan, blocks)
    subject, visit = (index.ravel() for index in np.indices(trial.outcome.shape))
    one = pd.DataFrame(
        {
            "STUDYID": study_ids(study, data)[subject],
            "USUBJID": np.array(trial.subjects)[subject],
            "TRTP": np.array(trial.arms)[trial.arm[subject]],
            "PARAMCD": data.parameter_code,
            "PARAM": data.parameter,
            "AVISIT": np.array(trial.visits)[visit],
            "AVISITN": whole_if_all_are(visits.numbers[1:])[visit] if visits.source else visit + 1,
            "BASE": trial.baseline[subject],
            "DTYPE": np.strings.upper(plan.imputed_by).ravel(),
        }
    )
    terms = {term.name.upper(): term.as_recorded for term in trial.terms}
    for subgroup in trial.subgroups:
        levels = subgroup.as_recorded
        terms.setdefault(subgroup.name.upper(), np.where(levels == NO_LEVEL, "", levels))
    one = one.assign(**{name: column[subject] for name, column in terms.items()})
    labels = export_labels(method) | {name: data.labels[name] for name in terms}

    def rows_of(imputations: range) -> pd.DataFrame:
        return stacked(one, values, imputations, method)[list(labels)]

    return Dataset("ADMI", "Multiply Imputed Analysis Data", labels, values.shape[2], len(one), rows_of)
