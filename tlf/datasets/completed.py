"""An analysis's completed values on the scale of the data, and as the rows of a BDS."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Floats, Texts, Trial
from rtbmi.schemas.study import Method
from rtbmi.sources.adam.prepared import Prepared

COPIED = 1e-14  # logs as near as this differ only by rounding

Blocks = Sequence[Sequence[Floats]]  # for each block of imputations, each arm's completed values


def completed_values(trial: Trial, plan: Plan, blocks: Blocks) -> Floats:
    """(n, K, M). `trial` is as it was recorded."""
    by_block = [plan.completed_data(block).datasets().squeeze(axis=2) for block in blocks]
    values = np.concatenate(by_block, axis=2)
    return _from_logs(values, trial, plan.method) if plan.method.on_logs else values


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


def stacked(one: pd.DataFrame, values: Floats, imputations: range, method: Method) -> pd.DataFrame:
    """A copy of `one` for each imputation, with IMPNUM, AVAL and the changes. `values` are (n, visits, M)."""
    bds = one.iloc[np.tile(one.index, len(imputations))].reset_index(drop=True)
    bds["IMPNUM"] = np.repeat(np.array(imputations, np.int64) + 1, len(one))
    bds["AVAL"] = values[:, :, imputations.start : imputations.stop].transpose(2, 0, 1).ravel()
    bds["CHG"] = bds["AVAL"] - bds["BASE"]
    if method.on_logs:
        bds["R2BASE"] = bds["AVAL"] / bds["BASE"]
    elif method.response == "percent-change":
        bds["PCHG"] = 100 * bds["CHG"] / bds["BASE"]
    return bds


def study_ids(study: str, data: Prepared) -> Texts:
    """Each subject's STUDYID: the source's, or else `study`."""
    return np.where(data.carried.study_ids == "", study, data.carried.study_ids)


def whole_if_all_are(numbers: Sequence[float] | Floats) -> NDArray[Any]:
    """So that a file shows a visit's number as 4, and not as 4.0."""
    array = np.asarray(numbers, float)
    are_whole = (array == array.round()).all() and (np.abs(array) < 2**53).all()
    return array.astype(np.int64) if are_whole else array
