"""A trial split into arms, in the order that imputation needs."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.design import Design, make_design
from rtbmi.methods.trial import Floats, Ints, Trial, last_observed


@dataclass(frozen=True)
class Arm:
    """Subjects with a missing value come first, earliest dropout first. Only they are ever imputed."""

    number: int
    name: str
    rows: Ints  # (n,) positions in the trial
    incomplete: int
    design: Design  # of the imputation model
    baseline: Floats  # (n,)
    outcome: Floats  # (n, K)


def split(trial: Trial) -> tuple[Arm, ...]:
    design = make_design(np.ones((len(trial.arm), 1)), trial.baseline, trial.terms)
    complete = np.isnan(trial.outcome).sum(axis=1) == 0
    order = np.argsort(last_observed(trial.outcome) + complete, kind="stable")
    arms = []
    for number, name in enumerate(trial.arms):
        rows = order[trial.arm[order] == number]
        incomplete = int((~complete[rows]).sum())
        arms.append(Arm(number, name, rows, incomplete, design.take(rows), trial.baseline[rows], trial.outcome[rows]))
    return tuple(arms)
