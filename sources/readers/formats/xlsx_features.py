"""What openpyxl does not tell of a sheet that it reads row by row: merged cells, formulas and hidden rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

Calculation = Literal["done", "awaited", "unknown"]

_ANY_FEATURE = re.compile(rb"""[<:]f[\s/>]|mergeCell|hidden\s*=\s*["'][1t]""")
_TRUE = ("1", "true")


class CellRange(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int


@dataclass
class SheetFeatures:
    merged: list[CellRange] = field(default_factory=list)
    # The saved value of each, by column and row, which count from 1. It is None if there is none.
    formulas: dict[int, dict[int, str | None]] = field(default_factory=dict)
    # Formulas that fill several cells, down to the row being read.
    arrays: list[CellRange] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _blocks(archive: ZipFile, path: str) -> Iterator[bytes]:
    """They overlap, so that no word is cut in two."""
    with archive.open(path) as xml:
        end = b""
        while block := xml.read(1 << 20):
            yield end + block
            end = block[-20:]


def _saved_value(cell: ElementTree.Element, parts: dict[str, ElementTree.Element]) -> str | None:
    saved = parts.get("v", parts.get("is"))  # a value, or an inline string
    if saved is None:
        return None
    text = "".join(saved.itertext())
    is_text = cell.get("t") in ("str", "inlineStr")
    return text if text or is_text else None  # only text can be empty and still be a result


def _add_formulas(features: SheetFeatures, row: ElementTree.Element, number: int) -> None:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    column = 0
    for cell in row:
        column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        parts = {_name(part): part for part in cell}
        formula = parts.get("f")
        if formula is not None and formula.get("t") in ("array", "dataTable") and "ref" in formula.attrib:
            features.arrays.append(CellRange(*range_boundaries(formula.attrib["ref"])))
        if formula is not None or any(block.left <= column <= block.right for block in features.arrays):
            features.formulas.setdefault(column, {})[number] = _saved_value(cell, parts)
    for block in features.arrays:  # openpyxl writes none of its cells but the first
        for column in range(block.left, block.right + 1):
            features.formulas.setdefault(column, {}).setdefault(number, None)
    features.arrays = [block for block in features.arrays if block.bottom > number]


def sheet_features(archive: ZipFile, path: str) -> SheetFeatures:
    from openpyxl.utils.cell import range_boundaries

    features, number = SheetFeatures(), 0
    if not any(map(_ANY_FEATURE.search, _blocks(archive, path))):  # most have none, and parsing is slow
        return features
    with archive.open(path) as xml:
        for _, element in ElementTree.iterparse(xml):
            name, is_hidden = _name(element), element.get("hidden") in _TRUE
            if name == "row":
                number = int(float(element.get("r", number + 1)))
                _add_formulas(features, element, number)
                if is_hidden:
                    features.hidden_rows.add(number)
                element.clear()
            elif name == "mergeCell":
                features.merged.append(CellRange(*range_boundaries(element.attrib["ref"])))
            elif name == "col" and is_hidden:
                first, last = int(element.attrib["min"]), int(element.attrib["max"])
                features.hidden_columns.update(range(first, min(last, 2**14) + 1))
    return features


def calculation_of(archive: ZipFile) -> Calculation:
    """A workbook awaits calculation if it asks for it on opening, as it no longer does once a spreadsheet saved it.

    openpyxl cannot say, since it takes that request for granted where there is none.
    """
    workbooks = [path for path in archive.namelist() if path.endswith("workbook.xml")]
    for path in workbooks:
        for element in ElementTree.fromstring(archive.read(path)):
            if _name(element) != "calcPr":
                continue
            is_manual = element.get("calcMode") == "manual" and element.get("calcOnSave", "1") not in _TRUE
            if is_manual or element.get("fullCalcOnLoad") in _TRUE:
                return "awaited"
    return "done" if "xl/calcChain.xml" in archive.namelist() else "unknown"  # Excel's record of its work
