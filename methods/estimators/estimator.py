"""What an estimator is: the quantities that it estimates, and a function from completed data to their estimates.

Rubin's rules, resampling, results.csv and simulation need to know no more of it than this.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from rtbmi.methods.arms import Arm
from rtbmi.methods.numerics.design_matrix import DesignMatrix
from rtbmi.methods.trial import Floats, Ints, Term, Trial
from rtbmi.schemas.study import Method

ALL = slice(None)
LAST = slice(-1, None)


@dataclass(frozen=True)
class Measure:
    """A kind of quantity."""

    name: str  # the `quantity` of results.csv
    compares_arms: bool = False  # an arm with the reference, or the arms of a contrast
    of_mean: bool = False  # it compares mean responses, so that `better` and `margin` apply to it
    has_p_value: bool = True
    log_scale: bool = False  # it is estimated and pooled as its log
    limits: tuple[float, float] = (-inf, inf)  # its interval is cut to these
    may_not_exist: bool = False  # in a resample that is otherwise sound


class Quantity(NamedTuple):
    """One row of the results, but for its inference."""

    visit: int  # for an average, the last of its visits
    measure: Measure
    arm: int | None  # None for a contrast
    contrast: str = ""  # each of these four is a name, where the quantity has one
    average: str = ""
    responder: str = ""
    level: str = ""  # of a subgroup

    def visit_name(self, trial: Trial) -> str:
        return self.average or trial.visits[self.visit]

    def arm_name(self, trial: Trial) -> str:
        return self.contrast if self.arm is None else trial.arms[self.arm]


@dataclass(frozen=True)
class Estimates:
    estimate: Floats  # (Q, R, M)
    variance: Floats | None = None  # the same, if it was asked for


@dataclass(frozen=True)
class CompletedData:
    """The trial with nothing missing, in R resamples and M imputations."""

    trial: Trial
    method: Method
    design: DesignMatrix  # the main effects: arm, baseline, covariates and factors
    arms: Sequence[Arm]
    values: Sequence[Floats]  # of each arm's incomplete subjects, at the K analysed visits: (K, incomplete, R, M)
    weights: Floats  # (n, R)
    subgroup: Term | None = None  # in the analysis of one

    def datasets(self, visits: slice = ALL, imputations: slice = ALL) -> Floats:
        """Every subject, in the trial's order: (n, K, R, M). `visits` must count from the end, or be all."""
        parts = [y[visits, :, :, imputations] for y in self.values]
        resamples_and_imputations = parts[0].shape[2:]
        data = np.tile(self.trial.outcome[:, visits, None, None], resamples_and_imputations)
        for arm, part in zip(self.arms, parts, strict=True):
            data[arm.rows[: arm.incomplete]] = part.swapaxes(0, 1)
        return data

    def endpoints(self, imputations: slice = ALL) -> Floats:
        """(n, R, M)."""
        return self.datasets(LAST, imputations).squeeze(axis=1)

    def imputed_endpoints(self) -> tuple[Ints, Floats]:
        """The m subjects whose endpoint was missing, and its values: (m, R, M)."""
        lacking = [np.flatnonzero(np.isnan(arm.outcome[:, -1])) for arm in self.arms]
        rows = [arm.rows[lack] for arm, lack in zip(self.arms, lacking, strict=True)]
        values = [completed[-1, lack] for completed, lack in zip(self.values, lacking, strict=True)]
        return np.concatenate(rows), np.concatenate(values)


@dataclass(frozen=True)
class Estimator:
    quantities: Callable[[Trial, Method, range], list[Quantity]]  # given the analysed visits
    estimate: Callable[[CompletedData, bool], Estimates]  # with variances, if the second argument is true
    is_linear: Callable[[Method], bool]  # in the imputed values: conditional means then give many imputations' limit
    key: str = ""  # of the study file, which asks for it. Without one, every analysis has it
    complete_data_df: Callable[[DesignMatrix], float] = lambda design: inf
    numbers_per_subject: int = 0  # in its largest arrays, for each imputation; this keeps a block's memory bounded
