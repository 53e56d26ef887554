"""The equations with absorbed levels, against whole matrices and NumPy's own solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

from rtbmi.methods.numerics.design_matrix import DesignMatrix, constraints, open_directions
from rtbmi.methods.numerics.linalg import cross_products
from rtbmi.methods.numerics.normal_equations import normal_equations

SUBJECTS, RESAMPLES = 60, 4


def design_of(rng, kind, arms):
    arm, site = np.arange(SUBJECTS) % arms, rng.integers(15, size=SUBJECTS)
    sites, in_arm = np.eye(15)[site], np.eye(arms)[arm]
    factors = {
        "none": [],
        "one": [sites],
        "crossed": [np.eye(3)[rng.integers(3, size=SUBJECTS)], sites],
        "overlapping": [sites, np.eye(6)[np.where(site < 12, site // 3, 4 + arm % 2)]],
        "within arms": [np.eye(arms * 4)[arm * 4 + site % 4]],
        "each arm's own": [sites * own[:, None] for own in in_arm.T],
    }[kind]
    matrix = np.column_stack([in_arm, *factors, rng.normal(size=(SUBJECTS, 2))])
    return DesignMatrix(matrix, arms, tuple(factor.shape[1] for factor in factors))


def projector_of(design, rows):
    projector, size = np.zeros(2 * design.matrix.shape[1:]), design.indicators
    if design.levels:
        directions = null_space(design.matrix[rows, :size])
        projector[:size, :size] = directions @ directions.T
    return projector


KINDS = ["none", "one", "crossed", "overlapping", "within arms", "each arm's own"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(1, 3))
def test_every_operation_is_that_of_the_whole_matrix(kind, seed, arms):
    """As with gaps, the constraints come from fewer rows than the sums do, so they also act as a penalty."""
    rng = np.random.default_rng(seed)
    design = design_of(rng, kind, arms)
    x, p = design.matrix, design.matrix.shape[1]
    weights = rng.poisson(2, (SUBJECTS, RESAMPLES)) * 0.7
    seen = weights * (rng.random(SUBJECTS) < 0.9)[:, None]
    directions = open_directions(design, seen)
    equations = normal_equations(design, weights, directions)
    b = rng.normal(size=(3, p, RESAMPLES, 2))

    for r in range(RESAMPLES):
        projector = projector_of(design, seen[:, r] > 0)
        penalty = projector * np.outer(*2 * [np.arange(p) >= arms])
        whole, own = x.T @ (x * weights[:, [r]]) + penalty, b[:, :, r, 1]
        pairs = {
            "count": (directions.count[r], np.trace(projector)),
            "open part": (directions.part_of(b[..., 1].swapaxes(0, 1))[:, r], np.abs(own @ projector).max(axis=1)),
            "constraints": (constraints(design, directions)[:, :, r], penalty),
            "solve": (equations.solve(b)[:, :, r, 1], np.linalg.solve(whole, own.T).T),
            "explained": (equations.explained(b)[:, :, r, 1], own @ np.linalg.solve(whole, own.T)),
            "squares": (equations.squares(b[0])[r, 1], own[0] @ whole @ own[0]),
            "spread": (equations.spread(b[0])[:, r, 1], np.linalg.solve(np.linalg.cholesky(whole).T, own[0])),
            "alone": (equations.select([r]).spread(b[0][:, [r]])[:, 0], equations.spread(b[0])[:, r]),
        }
        for name, (ours, expected) in pairs.items():
            np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("kind", ["none", "one", "crossed"])
@pytest.mark.parametrize("fault", ["a lost arm", "a constant covariate", "no rows"])
def test_a_singular_resample_has_no_solution_and_harms_no_other(kind, fault):
    design = design_of(np.random.default_rng(0), kind, arms=3)
    design.matrix[:40, -1] = 5
    weights = np.ones((SUBJECTS, 2))
    weights[
        {"a lost arm": slice(0, None, 3), "a constant covariate": slice(40, None), "no rows": slice(None)}[fault], 0
    ] = 0
    equations = normal_equations(design, weights, open_directions(design, weights))
    solved = equations.solve(np.ones((1, design.matrix.shape[1], 2, 1)))
    assert np.isnan(solved[:, :, 0]).all()
    assert np.isfinite(solved[:, :, 1]).all()


def test_the_largest_factor_is_absorbed_with_any_that_shares_no_row():
    rng = np.random.default_rng(0)
    assert np.flatnonzero(design_of(rng, "crossed", 2).absorbed).tolist() == list(range(5, 20))
    assert np.flatnonzero(design_of(rng, "each arm's own", 2).absorbed).tolist() == list(range(2, 32))


@pytest.mark.parametrize("resamples", [3, 90, 200])
@pytest.mark.parametrize("levels", [2, 80])
def test_cross_products_are_the_same_whatever_the_zeros_and_resamples(levels, resamples):
    rng = np.random.default_rng(levels)
    x = np.column_stack([np.eye(levels)[rng.integers(levels, size=SUBJECTS)], rng.normal(size=SUBJECTS)])
    weights = rng.poisson(1, (SUBJECTS, resamples)) * 0.7
    expected = np.einsum("ni,nj,nr->ijr", x, x[:, -2:], weights)
    np.testing.assert_allclose(cross_products(x, weights, x[:, -2:]), expected, atol=1e-12)
