"""A testing procedure's graph is drawn, with a circle for each hypothesis and an arrow for each share of α."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from io import BytesIO
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.patches import Circle

from rtbmi.methods.multiplicity.procedures import Graph
from rtbmi.methods.trial import Floats
from rtbmi.tlf.figures.canvas import drawing
from rtbmi.tlf.sap.model import Picture

# Lengths are in inches.
WIDTH, RADIUS, STEP = 6.2, 0.27, 1.12  # of the widest picture, of a circle, and from one circle of a chain to the next
BESIDE = 0.085  # Two arrows between the same circles each lie so far from the line between the centres.
IN_A_ROW = 6
# With more circles or arrows than these, the shares cannot be told apart, and are left to the caption or the table.
MOST_ON_A_RING, MOST_LABELS, MOST_EQUAL_LABELS = 14, 36, 12

Edge = tuple[int, int]


def share_text(share: float) -> str:
    """Return a share as a decimal, or as a fraction such as 1/3 if the decimal would be long."""
    fraction, decimal = Fraction(share).limit_denominator(100), f"{share:.12g}"
    return str(fraction) if len(decimal) > 6 and abs(fraction - share) < 1e-9 * share else decimal


def graph_picture(graph: Graph, labels: Sequence[str]) -> Picture:
    """Return the picture of a graph, whose caption says how to read it."""
    edges = [(int(start), int(end)) for start, end in np.argwhere(graph.transitions > 0)]
    # On an upright arrow, a bare 1 would look like a dash.
    shares = ["1.0" if graph.transitions[edge] == 1 else share_text(graph.transitions[edge]) for edge in edges]
    is_chain = all(end == start + 1 for start, end in edges)
    centres = _in_rows(len(labels)) if is_chain else _on_a_ring(len(labels), edges)
    radius = min([RADIUS, *(0.3 * float(np.linalg.norm(a - b)) for a, b in combinations(centres, 2))])

    caption = "Each circle is a hypothesis, with its share of α at the start."
    is_crowded = len(labels) > MOST_ON_A_RING and not is_chain
    caption += " An arrow may pass behind other circles." * is_crowded
    if is_chain or (len(edges) <= (MOST_LABELS if len(set(shares)) > 1 else MOST_EQUAL_LABELS) and not is_crowded):
        caption += " An arrow has the share of its α that a hypothesis passes on if it is rejected." * bool(edges)
    elif len(set(shares)) == 1:
        caption, shares = f"{caption} A hypothesis that is rejected passes {shares[0]} of its α along each arrow.", []
    else:
        caption, shares = f"{caption} The table gives the share of α that passes along each arrow.", []

    lowest, highest = centres.min(axis=0) - RADIUS - 0.08, centres.max(axis=0) + RADIUS + 0.08
    with drawing() as canvas:
        canvas.set_layout_engine("none")
        canvas.set_size_inches(*(highest - lowest))
        axes: Any = canvas.add_axes((0, 0, 1, 1), xlim=(lowest[0], highest[0]), ylim=(lowest[1], highest[1]))
        axes.set_axis_off()
        _draw_arrows(axes, list(_arrows(centres, radius, edges, apart=bool(shares))), shares)
        for centre, label, weight in zip(centres, labels, graph.weights, strict=True):
            axes.add_patch(Circle(centre, radius, facecolor="0.88" if weight else "white", edgecolor="black", zorder=4))
            size = 10 * radius / RADIUS
            axes.text(*centre, f"{label}\n{share_text(weight)}", size=size, ha="center", va="center", zorder=5)
        png = BytesIO()
        canvas.savefig(png, format="png", dpi=200, metadata={"Software": None})
    return Picture(png.getvalue(), float(highest[0] - lowest[0]), caption)


def _in_rows(count: int) -> Floats:
    """Return centres (H, 2) in rows that run back and forth, so that each is beside the one before it."""
    row, column = np.divmod(np.arange(count), IN_A_ROW)
    return np.column_stack([STEP * np.where(row % 2, IN_A_ROW - 1 - column, column), -0.85 * STEP * row])


def _on_a_ring(count: int, edges: Sequence[Edge]) -> Floats:
    """Return centres (H, 2) on a ring, where arrows keep clear of circles. Two swap if that shortens the arrows."""
    angles = np.pi / 2 + np.pi / count - 2 * np.pi * np.arange(count) / count
    centres = min(WIDTH / 2 - RADIUS, 0.6 + 0.22 * count) * np.column_stack([np.cos(angles), np.sin(angles)])
    starts, ends = np.array(edges).T

    def length(places: Floats) -> float:
        return float(np.linalg.norm(places[starts] - places[ends], axis=1).sum())

    for pair in [*combinations(range(1, count), 2)] * 3:
        swapped = centres.copy()
        swapped[list(pair)] = centres[list(reversed(pair))]
        if length(swapped) < length(centres) - 1e-9:
            centres = swapped
    return np.asarray(centres)


def _arrows(centres: Floats, radius: float, edges: Sequence[Edge], apart: bool) -> Iterator[Floats]:
    """Yield each arrow's two ends (2, 2), on the rims of its circles. Opposite ones lie `apart`, or else coincide."""
    present = set(edges)
    for start, end in edges:
        along = (centres[end] - centres[start]) / np.linalg.norm(centres[end] - centres[start])
        aside = min(BESIDE, radius / 3) if apart and (end, start) in present else 0.0
        offset, to_rim = aside * np.array([-along[1], along[0]]), np.sqrt(radius**2 - aside**2) * along
        yield np.array([centres[start] + offset + to_rim, centres[end] + offset - to_rim])


def _draw_arrows(axes: Any, arrows: Sequence[Floats], shares: Sequence[str]) -> None:
    style = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8 if shares else 0.4}
    for start, end in arrows:
        axes.annotate("", end, start, arrowprops=style, zorder=2)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    for place, share in zip(_places_of_labels(arrows) if shares else (), shares, strict=True):
        axes.text(*place, share, size=9, ha="center", va="center", bbox=box, zorder=3)


def _places_of_labels(arrows: Sequence[Floats]) -> list[Floats]:
    """Return a place on each arrow for its share, near its start, and as clear as can be of the others and theirs."""
    points = [np.linspace(start, end, 60) for start, end in arrows]
    places: list[Floats] = []
    for position, own in enumerate(points):
        choices = own[18:42]
        room = np.full(len(choices), 0.3)  # More room than this is no better.
        for others, weight in ((points[:position] + points[position + 1 :], 1.0), (places, 0.5)):
            if others:
                distances = np.linalg.norm(choices[:, None] - np.vstack(others), axis=2).min(axis=1)
                room = np.minimum(room, weight * distances)
        places.append(choices[np.argmax(room.round(2))] if len(arrows) > 1 and room.min() < 0.3 else own[26])
    return places
