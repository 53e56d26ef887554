"""Completed data hold many resamples and imputations at once, and an estimator is fitted to each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.contract import Dataset, Estimate, Estimator, Quantity
from rtbmi.methods.numerics.design_matrix import DesignMatrix
from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.methods.trial import Floats, Ints, SubjectEvents, Term, Trial
from rtbmi.schemas.study import Method


@dataclass(frozen=True)
class Estimates:
    """These are an estimator's Q quantities, in R resamples and M imputations."""

    estimate: Floats  # (Q, R, M)
    variance: Floats | None = None  # the same, if it was asked for
    df: Floats | None = None  # the same, and NaN where the fit gave none


@dataclass(frozen=True)
class CompletedData:
    """This is the trial with nothing missing, in R resamples and M imputations. A resample weights the subjects."""

    trial: Trial
    method: Method
    design: DesignMatrix  # the main effects: arm, baseline, covariates and factors
    arms: Sequence[Arm]
    values: Sequence[Floats]  # of each arm's incomplete subjects, at the K analysed visits: (K, incomplete, R, M)
    weights: Floats  # (n, R)
    subgroup: Term | None = None  # in the analysis of one

    def dataset(self, resample: int, imputation: int) -> Floats:
        """Return one completed dataset, (n, K), with every subject once and in the trial's order."""
        values = self.trial.outcome[:, -len(self.values[0]) :].copy()
        for arm, completed in zip(self.arms, self.values, strict=True):
            values[arm.rows[: arm.incomplete]] = completed[:, :, resample, imputation].T
        return values

    def datasets(self, visits: slice = slice(None), imputations: slice = slice(None)) -> Floats:
        """Return every subject's values, (n, K, R, M). `visits` must count from the end, or be all of them."""
        parts = [completed[visits, :, :, imputations] for completed in self.values]
        values = np.tile(self.trial.outcome[:, visits, None, None], parts[0].shape[2:])
        for arm, part in zip(self.arms, parts, strict=True):
            values[arm.rows[: arm.incomplete]] = part.swapaxes(0, 1)
        return values

    def endpoints(self, imputations: slice = slice(None)) -> Floats:
        """Return every subject's completed endpoint, (n, R, M)."""
        return self.datasets(slice(-1, None), imputations).squeeze(axis=1)

    def imputed_endpoints(self) -> tuple[Ints, Floats]:
        """Return the rows of the m subjects whose endpoint was missing, and its imputed values, (m, R, M)."""
        lacking = [np.flatnonzero(np.isnan(arm.outcome[:, -1])) for arm in self.arms]
        rows = [arm.rows[lack] for arm, lack in zip(self.arms, lacking, strict=True)]
        values = [completed[-1, lack] for completed, lack in zip(self.values, lacking, strict=True)]
        return np.concatenate(rows), np.concatenate(values)


def fit_all(
    estimator: Estimator, data: CompletedData, quantities: Sequence[Quantity], with_variance: bool
) -> Estimates:
    """Return an estimator's `quantities` in every resample and imputation, by its batched fit if that can serve."""
    if estimator.batched and (not data.subgroup or estimator.subgroup_covariance):
        return estimator.batched(data, with_variance)
    return fit_one_by_one(estimator, data, quantities)


def fit_one_by_one(estimator: Estimator, data: CompletedData, quantities: Sequence[Quantity]) -> Estimates:
    """Return the same from the estimator's plain fit, which is given each dataset, and each level of it, in turn.

    A quantity stays NaN where the fit gives none, where an arm has no subject, or where the imputation failed.
    """
    position = {quantity: q for q, quantity in enumerate(quantities)}
    resamples, imputations = data.values[0].shape[2:]
    estimate, variance, df = np.full((3, len(quantities), resamples, imputations), np.nan)
    for r in range(resamples):
        for level, subjects in _subjects_by_level(data, r):
            trial = subjects_of(data.trial, subjects)
            if len(np.unique(trial.arm)) < len(trial.arms):
                continue
            for m in range(imputations):
                stop_if_asked()
                for found in _fit(estimator, Dataset(trial, data.method, data.dataset(r, m)[subjects])):
                    q = position[found.quantity._replace(level=level)]
                    estimate[q, r, m], variance[q, r, m], df[q, r, m] = found.value, found.variance, found.df
    return Estimates(estimate, variance, df)


def _fit(estimator: Estimator, dataset: Dataset) -> list[Estimate]:
    assert estimator.fit
    try:
        return [] if np.isnan(dataset.values).any() else list(estimator.fit(dataset))
    except Exception as error:
        raise RuntimeError(
            f"The fit of {estimator.name} failed on {len(dataset.values)} subjects: {error!r}"
        ) from error


def _subjects_by_level(data: CompletedData, resample: int) -> list[tuple[str, Ints]]:
    """Return the rows of the subjects in a resample, each as often as it was drawn, for each level of any subgroup."""
    times_drawn = data.weights[:, resample]
    assert (
        times_drawn == times_drawn.round()
    ).all()  # `check_method` refuses the resamples that draw parts of subjects
    subjects = np.repeat(np.arange(len(times_drawn)), times_drawn.astype(int))
    if not data.subgroup:
        return [("", subjects)]
    return [(level, subjects[data.subgroup.values[subjects] == i]) for i, level in enumerate(data.subgroup.levels)]


def subjects_of(trial: Trial, rows: Ints) -> Trial:
    """Return the trial of the subjects in these rows, which may repeat. Arms and levels keep their numbers."""
    names = tuple(trial.subjects[row] for row in rows) if trial.subjects else ()
    taken: Trial = _rows_of(trial, rows)
    return replace(taken, subjects=names)


def _rows_of(value: Any, rows: Ints) -> Any:
    """Return a copy in which every array, however deeply it lies, has only these rows. All are over the subjects."""
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, Trial | Term | SubjectEvents):
        return replace(value, **{field.name: _rows_of(getattr(value, field.name), rows) for field in fields(value)})
    if isinstance(value, dict):
        return {key: _rows_of(item, rows) for key, item in value.items()}
    if isinstance(value, tuple) and value and isinstance(value[0], Term | SubjectEvents):
        return tuple(_rows_of(item, rows) for item in value)
    return value
