"""The grouping factors that tell a block's rows apart: arms or comparisons, visits, subgroups' levels and δ."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from rtbmi.sources.adam.criteria import Condition
from rtbmi.tlf.ars.blocks import SUBGROUPS, TIPPING_GRID, TIPPING_POINTS, Block
from rtbmi.tlf.ars.catalogue import Catalogue, Json, in_order
from rtbmi.tlf.ars.selection import Datasets, where_clause
from rtbmi.tlf.results.section import ResultRow, Section, visit_name
from rtbmi.tlf.results.tipping import tipping_grid
from rtbmi.tlf.text.estimates import contrast_weights
from rtbmi.tlf.text.terms import join_with_and
from rtbmi.tlf.text.tipping import delta_label


@dataclass(frozen=True)
class Group:
    name: str
    condition: Condition | None = None  # None if it divides neither subjects nor rows
    description: str = ""


@dataclass(frozen=True)
class Grouping:
    name: str
    column: str  # of the CSV file
    groups: dict[str, Group]  # by what that column holds
    by_group: bool = True  # or a result is about all the groups together


def groupings_of(block: Block) -> Iterator[Grouping]:
    section = block.section
    if block.quantity == "interaction":
        yield Grouping("Arm", "arm", {arm: _arm(section, arm) for arm in section.arm_names}, by_group=False)
    else:
        yield _arms_or_comparisons(block)
    name = "Average of visits" if block.when == "averages" else "Visit"
    yield _grouping(block, name, "visit", lambda visit: _visit(section, visit))
    if block.file == SUBGROUPS:
        yield _levels(block)
    if block.file in (TIPPING_GRID, TIPPING_POINTS):
        yield from _deltas(block)


def _grouping(block: Block, name: str, column: str, group: Callable[[str], Group]) -> Grouping:
    """With a group for each value of the column in the block."""
    cells = dict.fromkeys(cell_of(row.values, column) for row in block.rows)
    return Grouping(name, column, {cell: group(cell) for cell in cells})


def cell_of(row: ResultRow, column: str) -> str:
    return str(getattr(row, column))


def _any_of(conditions: Sequence[Condition]) -> Condition:
    """They are on one column."""
    return replace(conditions[0], values=tuple(value for condition in conditions for value in condition.values))


def _in_arms(section: Section, arms: Sequence[str]) -> Condition:
    return _any_of([section.data.criteria.arms[arm] for arm in arms])


def _arm(section: Section, arm: str) -> Group:
    return Group(arm, _in_arms(section, [arm]))


def _arms_or_comparisons(block: Block) -> Grouping:
    """A comparison's group is the arms that it compares. They are no data subset, since the model is of all arms."""
    section, reference = block.section, block.section.reference

    def contrast(name: str) -> Group:
        return Group(name, _in_arms(section, list(section.weights_of(name))), contrast_weights(section, name))

    def against_reference(arm: str) -> Group:
        description = f'"{arm}" is compared with the reference, "{reference}".'
        return Group(f"{arm} vs {reference}", _in_arms(section, [arm, reference]), description)

    if block.first.arm in section.analysis.contrasts:
        return _grouping(block, "Contrast of arms", "arm", contrast)
    if isinstance(block.first.reference, str):
        return _grouping(block, f"Comparison with {reference}", "arm", against_reference)
    return _grouping(block, "Arm", "arm", lambda arm: _arm(section, arm))


def _visit(section: Section, name: str) -> Group:
    """`name` may be an average's."""
    criteria, trial = section.data.criteria, section.trial
    visits, sentences = [name], []
    if name in section.analysis.average:
        averaged = section.visits_of(name)
        visits = [visit for visit in trial.visits if visit_name(visit) in averaged]
        sentences.append(f"The average of {join_with_and(averaged)}, with equal weights.")
    else:
        name = visit_name(name)
    if criteria.visits:
        return Group(name, _any_of([criteria.visits[visit] for visit in visits]), " ".join(sentences))
    sentences.append(f"The values are in {join_with_and([criteria.value_columns[visit] for visit in visits])}.")
    return Group(name, None, " ".join(sentences))


def _levels(block: Block) -> Grouping:
    section, subgroup = block.section, block.first.subgroup
    table = section.result.subgroups
    assert table is not None  # as the block is from it
    conditions = section.data.criteria.levels[subgroup]
    levels = table["level"][table["subgroup"] == subgroup].dropna().unique()
    groups = {level: Group(level, conditions[level]) for level in levels}
    return Grouping(section.data.labels[subgroup.upper()], "level", groups, by_group=block.quantity != "interaction")


def _deltas(block: Block) -> Iterator[Grouping]:
    """A δ is a setting that applies to the whole analysis, so its group has no condition."""
    section, arm, reference = block.section, block.first.arm, block.section.reference
    grid = tipping_grid(section, arm)
    assert grid is not None  # as the block is from it

    def shifted(name: str) -> Group:
        arms = grid.arms_shifted_by(name)
        return Group(join_with_and(arms), _in_arms(section, arms))

    def delta(text: str) -> Group:
        return Group(f"δ = {text}")

    if block.file == TIPPING_GRID:
        yield _grouping(block, delta_label(grid, arm), "delta_arm", delta)
        yield _grouping(block, delta_label(grid, reference), "delta_reference", delta)
    else:
        other = arm if block.first.shifted == reference else reference
        yield _grouping(block, "Arms whose δ is sought", "shifted", shifted)
        yield _grouping(block, delta_label(grid, other), "other_delta", delta)


def add_grouping(catalogue: Catalogue, grouping: Grouping, datasets: Datasets) -> Json:
    """A grouping's label is its column in the CSV file, and a group's is what that column holds."""
    entry: Json = {"name": grouping.name, "label": grouping.column, "dataDriven": False}
    if condition := next(iter(grouping.groups.values())).condition:
        entry |= {"groupingDataset": datasets.home_of(condition), "groupingVariable": condition.column}
    entry["groups"] = in_order(
        {
            "name": group.name,
            "label": cell,
            **({"description": group.description} if group.description else {}),
            **where_clause([group.condition] if group.condition else [], datasets),
        }
        for cell, group in grouping.groups.items()
    )
    added = catalogue.add(entry)
    added["groups"] = [{"id": f"{added['id']}_{group['order']}", **group} for group in entry["groups"]]
    return added
