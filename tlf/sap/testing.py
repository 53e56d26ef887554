"""The plan's chapter on the testing procedure lists the hypotheses, and draws how α passes among them."""

import re
from collections.abc import Iterator, Sequence

from rtbmi.methods.multiplicity.procedures import Graph, graph_of
from rtbmi.methods.wording import join_with_and
from rtbmi.schemas.study import Testing
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column
from rtbmi.tlf.sap.graph import graph_picture, share_text
from rtbmi.tlf.sap.model import Picture

HOCHBERG = (
    "The p-values are taken from the largest down, and the k-th largest is compared with α/k. The first that is at "
    "most its level is rejected, with all that are smaller. No α passes between hypotheses, so there is no graph."
)
HOLM = "The smallest p-value is tested first, and each rejection shares that hypothesis's α among those that remain."
UPDATED = "After each rejection, the arrows that led to that hypothesis are redirected along those that left it."


def about_the_procedure(testing: Testing, decisions: Output) -> Iterator[str | Output | Picture]:
    """Yield what follows the report's own sentences on the procedure. `decisions` is the shell of its table."""
    graph = None if testing.procedure == "hochberg" else graph_of(testing)
    labels = _labels([hypothesis.name for hypothesis in testing.hypotheses])
    rule = {"hochberg": HOCHBERG, "holm": HOLM, "graph": UPDATED}.get(testing.procedure, "")
    yield f"{rule} The report gives the decisions in {decisions.label}, whose shell is below.".strip()
    yield Output("Hypotheses", _table(testing, decisions, labels, graph), kind="")
    if graph:
        yield graph_picture(graph, labels)


def _labels(names: Sequence[str]) -> list[str]:
    """Return a label for each hypothesis that fits in a circle, and that cannot be taken for another's name."""
    if all(re.fullmatch(r"[A-Za-z0-9]{1,4}", name) for name in names):
        return list(names)
    letter = "#" if any(re.match(r"H\d", name) for name in names) else "H"
    return [f"{letter}{number}" for number in range(1, len(names) + 1)]


def _table(testing: Testing, decisions: Output, labels: Sequence[str], graph: Graph | None) -> TextTable:
    assert isinstance(decisions.body, TextTable)
    described = (row[:2] for group in decisions.body.groups for row in group.rows)  # Each has its parts after it.
    columns = [text_column(head) for head in ("Label", "Hypothesis", "What is tested")]
    columns += [Column("Initial\nα"), text_column("If rejected,\nit passes")] if graph else []
    rows = []
    for position, hypothesis in enumerate(testing.hypotheses):
        rows.append([labels[position], *next(described)])
        if graph:
            rows[-1] += [f"{testing.alpha * graph.weights[position]:.4g}", _passed_on(graph, position, labels)]
        rows += [["", *next(described), "", ""][: len(columns)] for _ in hypothesis.all_of or ()]
    return TextTable(columns, [Group("", rows)], stub=len(columns))


def _passed_on(graph: Graph, position: int, labels: Sequence[str]) -> str:
    shares = {label: share for label, share in zip(labels, graph.transitions[position], strict=True) if share}
    if len(shares) == len(labels) - 1 > 1 and len(set(shares.values())) == 1:
        return f"{share_text(max(shares.values()))} to each other"
    passed = [f"{'All' if share == 1 else share_text(share)} to {label}" for label, share in shares.items()]
    return join_with_and(passed) or "Nothing"
