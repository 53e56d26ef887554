"""CDISC Dataset-JSON 1.1, as one document or as a line for each row.

Cells are taken as they are, not as their declared type, so a flaw in an unused column stops nothing.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from rtbmi.schemas import limits
from rtbmi.sources.contents import Contents, Request, Row
from rtbmi.sources.delimited import text_lines

PIECE = 1 << 18
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder()


@dataclass
class _Scanner:
    """JSON values one after another, from text that arrives in pieces. `json` can only read a document whole."""

    request: Request
    pieces: Iterator[str]
    text: str = ""
    at: int = 0
    rows: int = 0

    def _more(self) -> bool:
        piece = next(self.pieces, "")
        self.text, self.at = self.text[self.at :] + piece, 0
        return bool(piece)

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end."""
        while True:
            self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            if self.at < len(self.text) or not self._more():
                return self.text[self.at : self.at + 1]

    def take(self, expected: str) -> str:
        character = self.peek()
        if not character or character not in expected:
            raise self.malformed(f"{' or '.join(expected)} was expected")
        self.at += 1
        return character

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self.text, self.at)
            except (ValueError, RecursionError) as error:
                if len(self.text) - self.at > limits.LINE_CHARACTERS or not self._more():
                    raise self.malformed(str(getattr(error, "msg", error))) from None
                continue
            length = end - self.at
            if end < len(self.text) or not self._more():  # a number may go on in the next piece
                self.at += length
                return value

    def malformed(self, why: str) -> Exception:
        place = f"after row {self.rows}" if self.rows else "before the rows"
        return self.request.refuse(f"Not valid JSON, perhaps cut short: {why}.", place=place)


def _items(scanner: _Scanner, brackets: str) -> Iterator[None]:
    """Stops before each item of an object or array, for the caller to read."""
    scanner.take(brackets[0])
    if scanner.peek() == brackets[1]:
        scanner.take(brackets[1])
        return
    yield
    while scanner.take(f",{brackets[1]}") == ",":
        yield


def _document(scanner: _Scanner, metadata: dict[str, Any]) -> Iterator[Any]:
    """The rows: those under "rows", then any that follow the document. Its other members go into `metadata`."""
    for _ in _items(scanner, "{}"):
        key = str(scanner.value())
        scanner.take(":")
        if key != "rows":
            metadata[key] = scanner.value()
            continue
        for _ in _items(scanner, "[]"):
            yield scanner.value()
            scanner.rows += 1
    while scanner.peek():
        yield scanner.value()
        scanner.rows += 1


def read_dataset_json(request: Request, stream: BinaryIO) -> Contents:
    metadata: dict[str, Any] = {}
    notes: list[str] = []

    def rows() -> Iterator[Any]:
        stream.seek(0)
        return _document(_Scanner(request, text_lines(request, stream, notes, PIECE)), metadata)

    # The columns usually come before the first row, but JSON does not promise it.
    any("columns" in metadata for _ in rows())
    columns = metadata.get("columns")
    if not (columns and isinstance(columns, list) and all(isinstance(c, dict) and "name" in c for c in columns)):
        remedy = "Export it as Dataset-JSON 1.1, or in another format."
        raise request.refuse('Not Dataset-JSON 1.1: it has no list of "columns".', remedy)
    labels = {str(column["name"]): str(column.get("label") or "") for column in columns}
    checked = _checked(request, rows(), len(columns), metadata)
    return Contents([str(column["name"]) for column in columns], checked, labels=labels, notes=notes)


def _checked(request: Request, rows: Iterator[Any], width: int, metadata: dict[str, Any]) -> Iterator[Row]:
    count = 0
    for count, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != width:
            raise request.refuse(f"This is not a list of {width} values.", place=f"row {count}")
        yield row
    if str(metadata.get("records", count)).removesuffix(".0") != str(count):
        raise request.refuse(f"It declares {metadata['records']} records but holds {count}, so it may be cut short.")
