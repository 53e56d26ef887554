"""Analysis sets and data subsets: where-clauses on the source datasets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from rtbmi.schemas.study import Database, File, Study
from rtbmi.schemas.study.data import role_of
from rtbmi.sources.adam.criteria import MISSING, Condition
from rtbmi.sources.machine.paths import last_part
from rtbmi.tlf.ars.catalogue import Json, in_order
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.headings import populations_named
from rtbmi.tlf.text.terms import join_with_and, whose_endpoint_was_due


@dataclass(frozen=True)
class Datasets:
    """The names of the two that an analysis reads."""

    bds: str
    adsl: str

    def home_of(self, condition: Condition) -> str:
        return self.adsl if condition.in_adsl else self.bds


def dataset_names(study: Study) -> dict[str, str]:
    """By role, such as ADLB for adlb.xpt. Sources that would share a name go by their keys in the study file."""
    sources = {"bds": study.data.bds, **{role_of(name): source for name, source in study.data.datasets.items()}}
    used = {role: sources.get(role) for role in study.analyses_by_role}
    if study.data.adsl:
        used["adsl"] = study.data.adsl
    names = {role: (_own_name(source) or role.removeprefix("datasets.")).upper() for role, source in used.items()}
    while shared := [name for name, count in Counter(names.values()).items() if count > 1]:
        names = {role: role.upper() if name in shared else name for role, name in names.items()}
    return names


def _own_name(source: str | File | Database | None) -> str:
    """Without its folder, schema or extensions. A query has none."""
    if isinstance(source, Database):
        return (source.table or "").rpartition(".")[2]
    if isinstance(source, File):
        return source.sheet or _own_name(source.path)
    return last_part(source or "").partition(".")[0]


def where_clause(conditions: Sequence[Condition], datasets: Datasets, level: int = 1) -> Json:
    """That all the conditions hold. With none, it selects everything."""
    if len(conditions) > 1:
        return _compound("AND", [where_clause([each], datasets, level + 1) for each in conditions], level)
    if not conditions:
        return {"level": level}
    (condition,) = conditions
    values = [value for value in condition.values if value != MISSING]
    if values and MISSING in condition.values:
        # The standard writes a missing value as no value at all, so it cannot stand in a list.
        parts = [{"level": level + 1, "condition": _condition(condition, some, datasets)} for some in (values, [])]
        return _compound("AND" if condition.negated else "OR", parts, level)
    return {"level": level, "condition": _condition(condition, values, datasets)}


def _compound(operator: str, clauses: Sequence[Json], level: int) -> Json:
    return {"level": level, "compoundExpression": {"logicalOperator": operator, "whereClauses": in_order(clauses)}}


def _condition(condition: Condition, values: list[str], datasets: Datasets) -> Json:
    holds, negated = ("IN", "NOTIN") if len(values) > 1 else ("EQ", "NE")
    comparator = negated if condition.negated else holds
    return {
        "dataset": datasets.home_of(condition),
        "variable": condition.column,
        "comparator": comparator,
        "value": values,
    }


def analysis_set(section: Section, datasets: Datasets) -> Json:
    criteria, name = section.data.criteria, populations_named([section])
    description = f"{len(section.trial.subjects)} subjects."
    if section.analysis.missing_baseline == "exclude":
        name += f", with a baseline of {section.data.parameter}"
    if section.data.interim and (clause := whose_endpoint_was_due(section)):
        name += clause
        description += (
            f" The conditions select {len(section.data.interim.not_due)} more, who started too late for that and are "
            "not analysed."
        )
    if criteria.subjects_unused:
        description += (
            f" The conditions select {criteria.subjects_unused} more, who have no baseline and are not analysed."
        )
    return {"name": name, "description": description, **where_clause(criteria.subjects, datasets), "order": 1}


def data_subset(section: Section, datasets: Datasets) -> Json:
    criteria = section.data.criteria
    description = f"The {section.data.rows_used} values after baseline that count as observed, in the analysis set."
    if not criteria.visits:
        description += f" They are in the columns {join_with_and(list(criteria.value_columns.values()))}."
    if criteria.values_unused:
        description += (
            f" The conditions select {criteria.values_unused} more, which are not analysed for a reason that no "
            f"where-clause can give: {_reasons_for_unused(section)}."
        )
    name = f"Observed values of {section.data.parameter}"
    return {"name": name, "description": description, **where_clause(criteria.rows, datasets), "order": 1}


def _reasons_for_unused(section: Section) -> str:
    discarding = [kind for kind in section.analysis.event_kinds if kind.after == "discard"]
    discarded_after = [f"{kind.date} + {kind.grace_days} days".removesuffix(" + 0 days") for kind in discarding]
    reasons = [f"they are dated after {' or '.join(dict.fromkeys(discarded_after))}"] if discarded_after else []
    if any("summary row" in each.reason for each in section.data.set_aside):
        reasons.append("a summary row stands for them")
    return ", or ".join(reasons)
