"""The registry of estimators, and the keys that they add to an `[[analysis]]`.

To add an estimator, write it as docs/adding-an-estimator.md describes and give it a line here. Each is named and not
imported, because estimators are built on the statistics, which are in turn built on these schemas.
"""

from functools import cache
from pkgutil import resolve_name
from typing import Any

from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

# Each line is MODULE:NAME. Results list the estimators' rows in this order, so those of the mean response come first.
ESTIMATORS = (
    "rtbmi.methods.estimators.ancova:ANCOVA",
    "rtbmi.methods.estimators.mmrm:MMRM",
    "rtbmi.methods.estimators.responder:RESPONDERS",
)

_load = cache(resolve_name)


def load_estimators() -> list[Any]:
    """Return every registered estimator. Code above this layer calls `contract.all_estimators`, which has the type."""
    return [_load(name) for name in ESTIMATORS]


def estimator_fields() -> dict[str, FieldInfo]:
    """Return the definition of each key that an estimator declares."""
    return {key: field for each in load_estimators() for key, field in each.settings.model_fields.items()}


@cache
def validator_of(field: FieldInfo) -> TypeAdapter[Any]:
    return TypeAdapter(field.rebuild_annotation())
