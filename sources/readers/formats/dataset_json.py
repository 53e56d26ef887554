"""`read_dataset_json` reads CDISC Dataset-JSON 1.0 and 1.1, as one document or as a line for each row.

It also reads rows that are plain JSON objects. Cells are not checked against their declared type, so a flaw in an
unused column stops nothing.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

from rtbmi.schemas import limits
from rtbmi.schemas.findings import quoted
from rtbmi.sources.cells.dates import SAS_DATE_FORMAT
from rtbmi.sources.cells.encoding import is_utf8, marked_encoding
from rtbmi.sources.raw_table import RawTable, ReadRequest, Row, RowBlock
from rtbmi.sources.readers.counting import counted
from rtbmi.sources.readers.header import parameter_position
from rtbmi.sources.readers.sieves import DECODER, Sieve, TextBlocks, sift_json

PIECE = 1 << 18
NUMERIC_TYPES = ("decimal", "double", "float", "integer")
_SPACE = re.compile(r"\s*")


@dataclass
class _Scanner:
    """A scanner reads JSON values in turn from text that arrives in pieces. `json` can only read a document whole."""

    request: ReadRequest
    pieces: Iterator[str]
    text: str = ""
    at: int = 0
    rows: int = 0
    is_past_document: bool = False  # where each value is a row

    def _more(self) -> bool:
        """Drop the text that has been read, and add the next piece. Return False if there is none."""
        piece = next(self.pieces, "")
        self.text = self.text[self.at :] + piece
        self.at = 0
        return bool(piece)

    def peek(self) -> str:
        """Return the next character that is not white space, or "" at the end."""
        while True:
            self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            if self.at < len(self.text) or not self._more():
                return self.text[self.at : self.at + 1]

    def take(self, expected: str) -> str:
        """Consume and return the next character, which must be one of those `expected`."""
        character = self.peek()
        if not character or character not in expected:
            raise self.malformed(f"{' or '.join(expected)} was expected")
        self.at += 1
        return character

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = DECODER.raw_decode(self.text, self.at)
            except (ValueError, RecursionError) as error:
                # The value may only be unfinished, so it is tried again with more text.
                is_too_long = len(self.text) - self.at > limits.LINE_CHARACTERS
                if is_too_long or not self._more():
                    raise self.malformed(str(getattr(error, "msg", error))) from None
                continue
            length = end - self.at
            if end < len(self.text) or not self._more():  # a number may go on in the next piece
                self.at += length
                return value

    def is_between_rows(self) -> bool:
        """Return whether a row comes next, and none of its text has been taken from the file yet."""
        return self.is_past_document and _SPACE.fullmatch(self.text, self.at) is not None

    def malformed(self, why: str) -> Exception:
        place = f"after row {self.rows}" if self.rows else "before the rows"
        return self.request.refuse(f"Not valid JSON, perhaps cut short: {why}.", place=place)


def _items(scanner: _Scanner, opening: str, closing: str) -> Iterator[None]:
    """Yield before each item of an object or an array, which the caller then reads."""
    scanner.take(opening)
    if scanner.peek() == closing:
        scanner.take(closing)
        return
    yield
    while scanner.take(f",{closing}") == ",":
        yield


def _object(scanner: _Scanner, metadata: dict[str, Any]) -> Iterator[Any]:
    """Yield the rows that an object holds, and put its other members into `metadata`."""
    for _ in _items(scanner, "{", "}"):
        key = str(scanner.value())
        scanner.take(":")
        if key in ("rows", "itemData") and scanner.peek() == "[":
            metadata["rows"] = None
            yield from (scanner.value() for _ in _items(scanner, "[", "]"))
        elif key in ("clinicalData", "referenceData") and scanner.peek() == "{":  # version 1.0 nests its dataset
            yield from _object(scanner, metadata)
        elif key == "itemGroupData":
            for _ in _items(scanner, "{", "}"):
                group = scanner.value()
                scanner.take(":")
                first_group = metadata.setdefault(key, group)
                if group != first_group:
                    raise scanner.request.refuse("It holds more than one dataset.", "Export each to a file of its own.")
                yield from _object(scanner, metadata)
        elif key == "items" and "itemGroupData" in metadata:  # version 1.0's name for the columns
            metadata["columns"] = scanner.value()
        else:
            metadata[key] = scanner.value()


def _document(scanner: _Scanner, metadata: dict[str, Any]) -> Iterator[Any]:
    """Yield the rows in the document, and then any that follow it."""
    if scanner.peek() == "[":
        yield from (scanner.value() for _ in _items(scanner, "[", "]"))
    else:
        yield from _object(scanner, metadata)
        is_dataset_json = any(key in metadata for key in ("columns", "rows", "datasetJSONVersion"))
        if metadata and not is_dataset_json:
            first_row = metadata.copy()  # there is no line of metadata
            metadata.clear()
            yield first_row
    scanner.is_past_document = True
    while scanner.peek():
        yield scanner.value()


def _rows(
    request: ReadRequest, stream: BinaryIO, encoding: str | None, metadata: dict[str, Any], sieve: Sieve | None
) -> Iterator[Any]:
    """Yield the rows and blocks of one pass through the file."""
    blocks = TextBlocks(request, counted(stream, request.work), encoding)
    scanner = _Scanner(request, blocks.text(PIECE))
    rows = _document(scanner, metadata)
    for row in blocks.sifting(rows, sieve, scanner.is_between_rows) if sieve else rows:
        scanner.rows += len(row) if isinstance(row, RowBlock) else 1
        yield row


def read_dataset_json(request: ReadRequest, stream: BinaryIO) -> RawTable:
    metadata: dict[str, Any] = {}
    encoding = marked_encoding(stream)
    if not encoding and request.form.encoding:  # JSON is UTF-8, so the setting may be meant for another file
        encoding = "utf-8" if is_utf8(stream) else request.form.encoding

    rows = partial(_rows, request, stream, encoding, metadata)
    # JSON does not promise to put the list of columns before the rows. With no list, the rows' own names are taken,
    # and the sieve passes over the blocks that have no new ones.
    met: dict[str, Any] = {}
    for number, row in enumerate(rows(lambda content, codec: sift_json(list(met), None, content, codec))):
        if "columns" in metadata:
            break
        if not number:
            request.work.total = 2 * (request.work.total or 0)  # the rows will be read again
        if isinstance(row, dict):
            met.update(row)
    columns = metadata.get("columns", [{"name": name} for name in met])
    are_named = isinstance(columns, list) and all(isinstance(column, dict) and "name" in column for column in columns)
    if not (columns and are_named):
        problem = 'Not Dataset-JSON: it has no list of "columns" or "items", and its rows are not objects.'
        raise request.refuse(problem, "Export it as Dataset-JSON, or in another format.")

    names = [str(column["name"] or "") for column in columns]
    by_name = {name.upper(): column for name, column in zip(names, columns, strict=True)}
    types = {name: column.get("dataType", column.get("type")) for name, column in by_name.items()}  # version 1.1 or 1.0
    numeric = [name for name in by_name if types[name] in NUMERIC_TYPES]
    dates = [name for name, column in by_name.items() if SAS_DATE_FORMAT.fullmatch(str(column.get("displayFormat")))]
    labels = {name: str(column.get("label") or "") for name, column in by_name.items()}
    parameter_at = parameter_position(request, names)
    sieve = None if parameter_at is None else partial(sift_json, names, parameter_at)
    checked = _checked_rows(request, rows(sieve), names, metadata)
    return RawTable(names, checked, labels=labels, encoding=encoding, decimal_points=numeric, sas_days=dates)


def _checked_rows(
    request: ReadRequest, rows: Iterator[Any], names: list[str], metadata: dict[str, Any]
) -> Iterator[Row | RowBlock]:
    """Yield each row as a list with a value for each name. There must be as many rows as the file declares."""
    width, known = len(names), set(names)
    count = 0
    for row in rows:
        count += len(row) if isinstance(row, RowBlock) else 1
        if isinstance(row, dict):  # a missing value may be left out, but one under another name must not pass for it
            strangers = row.keys() - known
            if strangers and (known.isdisjoint(row) or any(map(request.needs, strangers))):
                problem = f"It has {quoted(sorted(strangers), 5)}, which the list of columns does not."
                raise request.refuse(problem, "Spell the names in the rows as in that list.", f"row {count}")
            row = list(map(row.get, names))
        is_sound = (isinstance(row, list) and len(row) == width) or isinstance(row, RowBlock)
        if not is_sound:
            raise request.refuse(f"This is not a list of {width} values.", place=f"row {count}")
        yield row
    declared = str(metadata.get("records", count))
    if declared.removesuffix(".0") != str(count):
        raise request.refuse(f"It declares {declared} records but holds {count}, so it may be cut short.")
