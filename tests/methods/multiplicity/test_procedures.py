from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from rtbmi.methods.multiplicity.procedures import Graph, adjust, after_rejecting, sequentially_rejective
from rtbmi.schemas import study

p_values = st.lists(st.floats(0, 0.1) | st.sampled_from([0, 0.01, 1]), min_size=1, max_size=8).map(np.array)


def adjusted(procedure, p, *keys):
    hypotheses = [{"name": f"H{h + 1}", "analysis": "a", **(keys[h] if keys else {})} for h in range(len(p))]
    return adjust(study.Testing(procedure=procedure, hypotheses=hypotheses), np.array(p, float))


def test_the_figures_of_graphicalmcp():
    keys = [{"weight": 0.5, "to": {"H3": 1}}, {"weight": 0.5, "to": {"h4": 1}}, {"to": {"H2": 1}}, {"to": {"H1": 1}}]
    found = adjusted("graph", [0.018, 0.01, 0.105, 0.006], *keys)
    np.testing.assert_allclose(found.p_value, [0.020, 0.020, 0.105, 0.020])
    np.testing.assert_allclose(found.level, [0.05, 0.025, 0.05, 0.025])


@pytest.mark.slow
@given(p_values)
def test_holm_hochberg_and_a_sequence(p):
    np.testing.assert_allclose(adjusted("holm", p).p_value, multipletests(p, method="holm")[1], atol=1e-300)
    np.testing.assert_allclose(adjusted("hochberg", p).p_value, multipletests(p, method="simes-hochberg")[1])
    np.testing.assert_array_equal(adjusted("sequence", p).p_value, np.maximum.accumulate(p))


@pytest.mark.parametrize(
    ("procedure", "p", "levels"),
    [
        ("sequence", [0.01, 0.2, 0.001], [0.05, 0.05, 0]),
        ("holm", [0.04, 0.01, 0.03], [0.025, 0.05 / 3, 0.025]),
        ("hochberg", [0.02, 0.2, 0.019], [0.025, 0.05, 0.025]),
        ("hochberg", [0.03, 0.2, 0.019], [0.025, 0.05, 0.05 / 3]),
    ],
)
def test_the_level_at_which_each_was_last_tested(procedure, p, levels):
    np.testing.assert_allclose(adjusted(procedure, p).level, levels)


def random_graph(rng, count):
    """Sparse, so that there are closed loops and dead ends. The last column is α that is not used."""
    shares = rng.integers(1, 5, (count + 1, count + 1)) * (rng.random((count + 1, count + 1)) < 0.45)
    np.fill_diagonal(shares, 0)
    shares[count, 0] += 1
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return Graph(shares[count, :count], shares[:count, :count])


def closed_test(graph, p):
    """Weighted Bonferroni tests of every intersection. α flows through the other hypotheses until it is absorbed."""
    count, largest = len(p), np.zeros(len(p))
    for size in range(1, count + 1):
        for members in map(list, combinations(range(count), size)):
            flow = graph.transitions.copy()
            flow[members] = np.eye(count)[members]
            weights = (graph.weights @ np.linalg.matrix_power(flow, 2**14))[members]
            of_intersection = min([1, *(p[members][weights > 0] / weights[weights > 0])])
            largest[members] = np.maximum(largest[members], of_intersection)
    return largest


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_graph_is_its_closed_test(seed, count):
    rng = np.random.default_rng(seed)
    graph, p = random_graph(rng, count), rng.random(count) ** 4
    found = sequentially_rejective(graph, p, 0.05)
    np.testing.assert_allclose(found.p_value, closed_test(graph, p), rtol=1e-9)
    np.testing.assert_array_equal(p <= found.level, found.p_value <= 0.05)


def test_a_tiny_edge_keeps_its_digits():
    tiny = Fraction(1, 10**14)
    transitions = np.array([[0, 1, 0], [float(1 - tiny), 0, float(tiny)], [0, 0, 0]])
    graph = after_rejecting(after_rejecting(Graph(np.array([0.5, 0.5, 0]), transitions), 0), 1)
    np.testing.assert_allclose(graph.weights, [0, 0, 1], rtol=1e-12)
