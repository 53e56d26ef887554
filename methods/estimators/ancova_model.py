"""All of the ANCOVA that does not depend on the outcome.

The design X is the same for every imputation and visit, so it is factored once for each resample.
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.estimators.ancova_design import ancova_design, lsmean_rows
from rtbmi.methods.estimators.means import over_arms
from rtbmi.methods.numerics.design_matrix import Design, constraints, open_directions
from rtbmi.methods.numerics.linalg import cholesky, combine, cross_products, solve
from rtbmi.methods.trial import Flags, Floats, Term, Trial
from rtbmi.schemas.study import Method


@dataclass(frozen=True)
class Ancova:
    method: Method
    main: Design  # the main effects
    design: Design  # X
    over_cells: Floats  # each contrast's weights of the arms' LS means, or of a subgroup's cells': (C, A or cells)
    lower: Floats  # (p, p, R), with LL' = X'WX
    contrasts: Floats  # c: (p, C, R)
    solved: Floats  # (X'WX)⁻¹c: (p, C, R); NaN where the data do not determine the contrast
    df: Floats  # (R,)


def set_up(trial: Trial, method: Method, main: Design, subgroup: Term | None, weights: Floats) -> Ancova:
    """For each column of `weights` (n, R)."""
    design = ancova_design(trial, method, main, subgroup)
    projector = open_directions(design, weights)
    lower = cholesky(cross_products(design.matrix, weights) + constraints(design, projector))

    sums = over_arms(trial, method)
    over_cells = np.array([each.weights for each in sums])
    compares_arms = np.array([each.measure.compares_arms for each in sums])
    if subgroup:  # the same within each level
        over_cells = np.kron(np.eye(len(subgroup.levels)), over_cells)
        compares_arms = np.tile(compares_arms, len(subgroup.levels))
    by_contrast = combine(over_cells, lsmean_rows(trial, method, main, subgroup, weights))  # (C, R, p)
    contrasts = np.ascontiguousarray(by_contrast.transpose(2, 0, 1))
    solved = solve(lower[:, :, None], contrasts)

    # A factor that separates the arms leaves no difference to estimate.
    # With interactions, a level that an arm's resample lacks takes the average effect, as in imputation.
    if subgroup:
        is_undetermined = _is_open(projector, contrasts) & compares_arms[:, None]
        solved[:, is_undetermined | _uses_an_empty_cell(design, over_cells, weights)] = np.nan
    elif design.levels and not method.interactions:
        solved[..., _is_open(projector, contrasts[:, compares_arms]).any(axis=0)] = np.nan

    df = weights.sum(axis=0) - design.matrix.shape[1] + np.round(np.trace(projector))
    return Ancova(method, main, design, over_cells, lower, contrasts, solved, df)


def _is_open(projector: Floats, contrasts: Floats) -> Flags:
    """(C, R)."""
    return np.asarray(np.abs(np.einsum("ijr,jcr->icr", projector, contrasts)).max(axis=0) > 1e-6)


def _uses_an_empty_cell(design: Design, over_cells: Floats, weights: Floats) -> Flags:
    """(C, R). A subgroup's cells are the design's first factor."""
    in_cell = design.matrix[:, design.intercepts : design.intercepts + design.levels[0]]
    is_empty = in_cell.T @ weights == 0
    return np.asarray((over_cells != 0) @ is_empty)
