"""P-values are adjusted by a graph (Bretz, Maurer, Brannath and Posch 2009) or by Hochberg's procedure.

See docs/specification.md, "Testing procedures".
"""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.trial import Floats
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Testing

ROUNDING = 1e-15  # how far below 1 the sum of shares such as 0.1, 0.2 and 0.7 can be, in binary


@dataclass(frozen=True)
class Graph:
    weights: Floats  # (H,) each hypothesis's share of α
    transitions: Floats  # (H, H) the share of its α that a row's hypothesis, once rejected, passes to a column's


@dataclass(frozen=True)
class Adjusted:
    p_value: Floats  # (H,) the smallest familywise α at which each hypothesis is rejected
    level: Floats  # (H,) the α at which each was last tested; 0 if testing never reached it


def adjust(testing: Testing, p_values: Floats) -> Adjusted:
    if testing.procedure == "hochberg":
        return hochberg(p_values, testing.alpha)
    return sequentially_rejective(graph_of(testing), p_values, testing.alpha)


def graph_of(testing: Testing) -> Graph:
    """Return the procedure's graph. A fixed sequence and Holm's procedure are graphs too."""
    count = len(testing.hypotheses)
    if testing.procedure == "sequence":
        return Graph(np.eye(count)[0], np.eye(count, k=1))
    if testing.procedure == "holm":
        return Graph(np.full(count, 1 / count), (1 - np.eye(count)) / max(count - 1, 1))

    position = {match_key(hypothesis.name): h for h, hypothesis in enumerate(testing.hypotheses)}
    transitions = np.zeros((count, count))
    for h, hypothesis in enumerate(testing.hypotheses):
        for name, share in hypothesis.to.items():
            transitions[h, position[match_key(name)]] = share
    return Graph(np.array([hypothesis.weight or 0.0 for hypothesis in testing.hypotheses]), transitions)


def sequentially_rejective(graph: Graph, p_values: Floats, alpha: float) -> Adjusted:
    """Reject the hypothesis with the smallest p/w, pass on its weight, and repeat. Without weight, none is tested."""
    adjusted, level = np.ones(len(p_values)), np.zeros(len(p_values))
    largest_so_far = 0.0
    while (tested := np.flatnonzero(graph.weights > 0)).size:
        if largest_so_far <= alpha:  # testing has not stopped yet
            level[tested] = alpha * graph.weights[tested]
        needed = p_values[tested] / graph.weights[tested]  # the familywise α that would reject each
        easiest = tested[np.argmin(needed)]
        largest_so_far = max(largest_so_far, needed.min())
        adjusted[easiest] = min(largest_so_far, 1.0)
        graph = after_rejecting(graph, easiest)
    return Adjusted(adjusted, level)


def after_rejecting(graph: Graph, j: int) -> Graph:
    """Return the graph without hypothesis j: w_l ← w_l + w_j g_jl, and g_lk ← (g_lk + g_lj g_jk) / (1 − g_lj g_jl)."""
    w, g = graph.weights, graph.transitions
    weights = w + w[j] * g[j]
    weights[j] = 0

    numerator = g + np.outer(g[:, j], g[j])
    np.fill_diagonal(numerator, 0)
    numerator[j, :] = numerator[:, j] = 0

    # 1 − g_lj g_jl is all that does not come back to l. Summing that keeps the digits of edges as small as 1e-12.
    not_passed = 1 - g.sum(axis=1)
    not_passed[not_passed < ROUNDING] = 0
    denominator = numerator.sum(axis=1) + not_passed + g[:, j] * not_passed[j]
    return Graph(weights, numerator / np.where(denominator > 0, denominator, 1)[:, None])


def hochberg(p_values: Floats, alpha: float) -> Adjusted:
    """Adjust the h-th largest p-value to the least j × p₍ⱼ₎ for j ≤ h. The first to pass rejects all smaller ones."""
    descending = np.argsort(-p_values, kind="stable")
    rank = np.arange(1, len(p_values) + 1)
    in_order = np.minimum.accumulate(rank * p_values[descending])
    first_to_pass = (in_order > alpha).sum() + 1

    adjusted, level = np.empty(len(p_values)), np.empty(len(p_values))
    adjusted[descending] = in_order
    level[descending] = alpha / np.minimum(rank, first_to_pass)
    return Adjusted(adjusted, level)
