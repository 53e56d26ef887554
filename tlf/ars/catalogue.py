"""The things that a reporting event defines once, and refers to by id."""

import json
from collections.abc import Iterable
from typing import Any

Json = dict[str, Any]


class Catalogue:
    """Ids count the entries in order of first use, so that no name of the user's can spoil one."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._by_content: dict[str, Json] = {}

    def add(self, entry: Json) -> Json:
        """The entry with its id. One that is the same as an earlier one is that one."""
        next_id = f"{self._prefix}{len(self._by_content) + 1}"
        return self._by_content.setdefault(json.dumps(entry), {"id": next_id, **entry})

    @property
    def entries(self) -> list[Json]:
        return list(self._by_content.values())


def in_order(items: Iterable[Json]) -> list[Json]:
    """The standard numbers the items of its lists."""
    return [{**item, "order": order} for order, item in enumerate(items, 1)]
