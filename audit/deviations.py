"""`deviations` lists the differences between two plans, and `plan_hash` is equal for plans that have none."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

from rtbmi.schemas.locked_plan import WHOLE_ANALYSIS, Deviation
from rtbmi.schemas.study import Analysis, Database, Study
from rtbmi.schemas.study.data import role_of

# The order of these lists has a meaning. Any other list is a set, such as that of the covariates.
IN_ORDER = re.compile(r"visits|inference|bounds|tipping\..*|mmrm\.covariance|report\.(.*\.)?(arm_order|footnotes)")

Plan = dict[str, dict[str, str]]  # Each key's value as text, by analysis id. The study's own keys have the empty id.


def settings_of(study: Study) -> dict[str, Any]:
    """Return the resolved settings, as JSON from which the same study can be made again."""
    settings = study.model_dump(mode="json")
    for keys, analysis in zip(settings["analysis"], study.analysis, strict=True):
        if not analysis.inference_listed:  # To list the default ones would change which is primary.
            del keys["inference"]
    return settings


def plan_hash(study: Study) -> str:
    return hashlib.sha256(json.dumps(_plan_of(study), sort_keys=True).encode()).hexdigest()


def deviations(locked: Study, now: Study) -> tuple[Deviation, ...]:
    """Return each difference: those of the study's own keys first, and then those of each analysis."""
    before, after, found = _plan_of(locked), _plan_of(now), []
    for name in {**after, **before}:
        if name not in before:
            found.append(Deviation(name, WHOLE_ANALYSIS, "", "added"))
        elif name not in after:
            found.append(Deviation(name, WHOLE_ANALYSIS, "planned", "removed"))
        else:
            values = {key: (before[name].get(key, ""), after[name].get(key, "")) for key in before[name] | after[name]}
            found += [Deviation(name, key, old, new) for key, (old, new) in values.items() if old != new]
    return tuple(found)


def _plan_of(study: Study) -> Plan:
    """Return the settings that a lock holds, which are all but the blinding, the data cut and where the data are."""
    settings = study.model_dump(mode="json", exclude={"analysis": True, "data": True, "study": {"blind", "data_cut"}})
    settings["study"]["primary"] = study.primary.id  # which the order of the analyses may decide
    settings["data"] = dict(_what_is_read(study))
    if study.testing and study.testing.procedure == "sequence":
        settings["testing"]["order"] = " → ".join(hypothesis.name for hypothesis in study.testing.hypotheses)
    return {"": dict(_flatten(settings)), **{each.id: dict(_flatten(_keys_of(each))) for each in study.analysis}}


def _keys_of(analysis: Analysis) -> dict[str, Any]:
    keys = analysis.model_dump(mode="json", exclude={"id"})
    if not analysis.inference_listed and len(analysis.inference) > 1:
        keys["inference"] = "the default"
    # The first responder rule leads the report, and the first kind of event decides between two on one day.
    for key in ("responder", "events"):
        if isinstance(keys.get(key), list) and len(keys[key]) > 1:
            keys[f"order of {key}"] = " → ".join(entry["name"] for entry in keys[key])
    return keys


def _what_is_read(study: Study) -> Iterator[tuple[str, str]]:
    """Yield what of [data] is more than a place: whether there is an ADSL, and what each query does to its table."""
    if study.data.adsl:
        yield "adsl", "used"
    sources = {role_of(name): source for name, source in study.data.datasets.items()}
    for role, source in {"bds": study.data.bds, "adsl": study.data.adsl, **sources}.items():
        query = source.query if isinstance(source, Database) else None
        if query and (role == "adsl" or role in study.analyses_by_role):
            query = re.sub(r"\b(FROM|JOIN)\s+[^\s(),;]+", r"\1 …", " ".join(query.split()), flags=re.IGNORECASE)
            if not re.fullmatch(r"SELECT \* FROM … ?;?", query, re.IGNORECASE):
                yield f"{role}.query", query


def _flatten(value: object, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield each value that is set, as text, with the dotted path of its key. An entry of a list goes by its name."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        entries = value if "name" in value[0] else sorted(value, key=json.dumps)  # The parts of an `all_of` have none.
        for number, entry in enumerate(entries, 1):
            yield from _flatten(entry, f"{path}.{entry.get('name') or number}")
    elif isinstance(value, list) and value:
        yield path, json.dumps(value if IN_ORDER.fullmatch(path) else _as_set(value), ensure_ascii=False)
    elif isinstance(value, str) and value:
        yield path, value
    elif isinstance(value, bool | int | float):
        yield path, json.dumps(value).removesuffix(".0")


def _as_set(items: list[Any]) -> list[Any]:
    return sorted((_as_set(item) if isinstance(item, list) else item for item in items), key=json.dumps)
