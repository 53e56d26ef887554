"""CDISC Dataset-JSON 1.1: .json, .ndjson and the compressed .dsjc.

Cells are taken as they are, not as their declared type, so a flaw in an unused column stops nothing.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, BinaryIO

import pandas as pd

from rtbmi.sources.table import Contents, unreadable

CHUNK = 20_000


def read_json(name: str, stream: BinaryIO) -> Contents:
    document = _decode(name, stream.read(), "")
    return _contents(name, document, document.get("rows", []) if isinstance(document, dict) else [])


def read_ndjson(name: str, stream: BinaryIO) -> Contents:
    lines = (_decode(name, line, f"line {n}") for n, line in enumerate(stream, 1) if line.strip())
    return _contents(name, next(lines, None), lines)


def _decode(name: str, text: bytes, place: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise unreadable(name, f"Not valid JSON, perhaps cut short: {error}.", place=place) from error


def _contents(name: str, metadata: Any, rows: Any) -> Contents:
    columns = metadata.get("columns") if isinstance(metadata, dict) else None
    described = isinstance(columns, list) and all(isinstance(c, dict) and "name" in c for c in columns)
    if not (columns and described and isinstance(rows, list | Iterator)):
        remedy = "Export it as Dataset-JSON 1.1, or in another format."
        raise unreadable(name, 'Not Dataset-JSON 1.1: it needs lists of "columns" and "rows".', remedy)
    header = [str(column["name"]) for column in columns]
    labels = {str(column["name"]): column.get("label", "") for column in columns}
    return Contents(header, _chunks(name, rows, len(header), metadata.get("records")), labels)


def _chunks(name: str, rows: Iterable[Any], width: int, declared: object) -> Iterator[pd.DataFrame]:
    rows, count = iter(rows), 0
    while chunk := list(islice(rows, CHUNK)):
        for number, row in enumerate(chunk, count + 1):
            if not isinstance(row, list) or len(row) != width:
                raise unreadable(name, f"This is not a list of {width} values.", place=f"row {number}")
        count += len(chunk)
        yield pd.DataFrame(chunk, dtype=object)
    if declared is not None and declared != count:
        raise unreadable(name, f"It declares {declared} records but holds {count}, so it may be cut short.")
