"""Conditions as a line of a study file, for a remedy or a draft."""

import json
import re
from collections.abc import Mapping, Sequence

Where = Mapping[str, Sequence[str]]


def where_line(present: Where, changes: Where) -> str:
    """The whole line, so that no condition is lost when it replaces the one that is there."""
    changed = {column.upper() for column in changes}
    unchanged = {column: values for column, values in present.items() if column.upper() not in changed}
    conditions = []
    for column, values in {**unchanged, **changes}.items():
        is_bare_key = re.fullmatch(r"[A-Za-z0-9_-]+", column)
        key = column if is_bare_key else toml_value(column)
        value = values[0] if len(values) == 1 else list(values)
        conditions.append(f"{key} = {toml_value(value)}")
    return f"where = {{ {', '.join(conditions)} }}"


def toml_value(value: object) -> str:
    """JSON's strings and lists are TOML's too, and hold no line break that could end a comment."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # which JSON allows, and TOML does not
