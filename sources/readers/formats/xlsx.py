"""`read_xlsx` reads one sheet of an Excel workbook, and reports what could make it read other than it looks.

Those are merged cells, formulas that were never calculated, and what is hidden. openpyxl does not tell of them when it
reads row by row, so they are first found in the sheet's XML.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, BinaryIO, Literal, NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

from rtbmi.schemas import limits
from rtbmi.schemas.findings import quoted
from rtbmi.schemas.spelling import match_key
from rtbmi.sources.raw_table import EXPORT_LESS, FlawedCell, RawTable, ReadRequest, Row
from rtbmi.sources.readers.counting import counted, expect
from rtbmi.sources.readers.header import TITLE_ROWS, filled_width, find_header, fit_to_header

Calculation = Literal["done", "awaited", "unknown"]

_ANY_FEATURE = re.compile(rb"""[<:]f[\s/>]|mergeCell|hidden\s*=\s*["'][1t]""")
_TRUE = ("1", "true")


class _CellRange(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int


@dataclass
class _SheetFeatures:
    calculation: Calculation  # of the whole workbook
    merged: list[_CellRange] = field(default_factory=list)
    # The saved value of each, by column and row, which count from 1. It is None if there is none.
    formulas: dict[int, dict[int, str | None]] = field(default_factory=dict)
    # Formulas that fill several cells, down to the row being read.
    arrays: list[_CellRange] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _add_formulas(features: _SheetFeatures, row: ElementTree.Element, number: int) -> None:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    column = 0
    for cell in row:
        column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        parts = {_name(part): part for part in cell}
        formula = parts.get("f")
        if formula is not None and formula.get("t") in ("array", "dataTable") and "ref" in formula.attrib:
            features.arrays.append(_CellRange(*range_boundaries(formula.attrib["ref"])))
        if formula is not None or any(block.left <= column <= block.right for block in features.arrays):
            saved = parts.get("v", parts.get("is"))  # a value, or an inline string
            text = None if saved is None else "".join(saved.itertext())
            may_be_empty = cell.get("t") in ("str", "inlineStr")  # only text can be empty and still be a result
            features.formulas.setdefault(column, {})[number] = text if text or may_be_empty else None
    for block in features.arrays:  # openpyxl writes none of its cells but the first
        for column in range(block.left, block.right + 1):
            features.formulas.setdefault(column, {}).setdefault(number, None)
    features.arrays = [block for block in features.arrays if block.bottom > number]


def _sheet_features(archive: ZipFile, path: str) -> _SheetFeatures:
    from openpyxl.utils.cell import range_boundaries

    features, number, block = _SheetFeatures(_calculation_of(archive)), 0, b""
    with archive.open(path) as xml:  # most sheets have none, and searching is much faster than parsing
        while not _ANY_FEATURE.search(block):
            more = xml.read(1 << 20)
            if not more:
                return features
            block = block[-20:] + more  # they overlap, so that no word is cut in two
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
                features.merged.append(_CellRange(*range_boundaries(element.attrib["ref"])))
            elif name == "col" and is_hidden:
                first, last = int(element.attrib["min"]), int(element.attrib["max"])
                features.hidden_columns.update(range(first, min(last, 2**14) + 1))
    return features


def _calculation_of(archive: ZipFile) -> Calculation:
    """Return whether a spreadsheet has calculated the workbook's formulas.

    A workbook awaits calculation if it asks for it on opening, as it no longer does once a spreadsheet has saved it.
    openpyxl cannot say, since it takes that request for granted where there is none.
    """
    for path in (path for path in archive.namelist() if path.endswith("workbook.xml")):
        for element in ElementTree.fromstring(archive.read(path)):
            is_manual = element.get("calcMode") == "manual" and element.get("calcOnSave", "1") not in _TRUE
            if _name(element) == "calcPr" and (is_manual or element.get("fullCalcOnLoad") in _TRUE):
                return "awaited"
    return "done" if "xl/calcChain.xml" in archive.namelist() else "unknown"  # Excel's record of its work


# --- Choosing the sheet, and reading its rows.

# Opening it is not enough: LibreOffice keeps the values that it finds.
RECALCULATE = (
    "Recalculate every formula (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), replace the formulas with their "
    "values, and save it."
)
FEW = 2  # formulas that may all come to 0 by chance
UNMERGE = "Unmerge the cells, and give each its own value, or none if it is missing."

Cell = tuple[int, int]  # row and column, from 1


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record too few, and the rest would be lost without a word
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read
        yield from sheet.iter_rows(values_only=True)


def _place(row: int, column: int) -> str:
    from openpyxl.utils.cell import get_column_letter

    return f"cell {get_column_letter(column)}{row}"


def _choose_sheet(request: ReadRequest, sheets: list[Any], raw: RawTable) -> Any:
    """Return the sheet that is named, else the one with the subject column, else the one with anything in it."""
    if request.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == request.sheet.casefold()]
    else:
        tops = {sheet: list(islice(_rows(sheet), TITLE_ROWS)) for sheet in sheets}
        with_subject = [sheet for sheet, top in tops.items() if find_header(top, request)[1]]
        not_empty = [sheet for sheet, top in tops.items() if any(map(filled_width, top))]
        likely = with_subject or not_empty or sheets[:1]
        visible = [sheet for sheet in likely if sheet.sheet_state == "visible"]
        hidden_titles = quoted(sheet.title for sheet in likely if sheet not in visible)
        if not visible:
            remedy = 'Check that it is the right one, and name it with { path = "…", sheet = "…" }.'
            raw.warnings.append((f"sheet {hidden_titles}", "It is hidden, but no other may hold the data.", remedy))
        elif hidden_titles:
            raw.notes.append(f'The sheet "{visible[0].title}" is read, and not what is hidden: {hidden_titles}.')
        found = visible or likely
    if len(found) != 1:
        problem = f'There is no sheet "{request.sheet}".' if request.sheet else "More than one sheet may hold the data."
        remedy = f'Choose from {quoted(sheet.title for sheet in sheets)} with {{ path = "…", sheet = "…" }}.'
        raise request.refuse(problem, remedy)
    return found[0]


def _uncalculated(raw: RawTable, features: _SheetFeatures, column: int) -> dict[Cell, FlawedCell]:
    """Return a flaw for each formula in the column that seems never to have been calculated.

    A program that writes a formula does not work it out. It saves 0, or else no value, which would be imputed.
    """
    name = str(raw.columns[column - 1])
    saved = {row: value for row, value in features.formulas.get(column, {}).items() if row >= raw.first_row}
    zeros = [row for row, value in saved.items() if value == "0"]
    has_results = any(value not in (None, "0", "") for value in saved.values())
    problems = {row: "The formula has no saved value." for row, value in saved.items() if value is None}
    if features.calculation == "awaited":
        # Where the program gave results, a blank is one too, and so is a change of 0, which validation checks.
        suspects = list(saved)
        if has_results:
            suspects = [] if name.upper() == "CHG" else zeros
            raw.notes.append(f"The formulas of {name} are read as saved, though no spreadsheet calculated them.")
        problem = "No spreadsheet has calculated the formula, and its saved 0 or blank may only hold the place."
        for row in suspects:
            problems.setdefault(row, problem)
    elif features.calculation == "unknown" and zeros and not has_results:
        problem = "Every formula in the column is saved as 0, so they may never have been calculated."
        if len(zeros) > FEW:
            problems |= dict.fromkeys(zeros, problem)
        else:
            raw.warnings.append((_place(zeros[0], column), problem, RECALCULATE))
    return {(row, column): FlawedCell(problem, RECALCULATE, _place(row, column)) for row, problem in problems.items()}


def _unmerged(
    request: ReadRequest, raw: RawTable, rows: Iterable[Row], merged: list[_CellRange], used: set[int]
) -> Iterator[Row]:
    """Yield the rows with merged cells filled in, since only the first of them is stored.

    What is merged down one column holds for all its rows, unless it is an outcome. Any other merged cell is a flaw.
    """
    keys = {column: match_key(raw.columns[column - 1]) for column in used}
    outcomes = {column for column in used if keys[column] == match_key(request.value)}
    if not outcomes:  # wide data
        outcomes = {column for column in used if keys[column] in request.visits}
    merged_from_row = defaultdict(list)
    for block in merged:
        merged_from_row[block.top].append(block)

    filled_down = set[int]()  # columns
    covering: list[tuple[_CellRange, object]] = []  # the merged cells that reach this row, each with the value shown
    for number, row in enumerate(rows, raw.first_row):
        covering = [(block, shown) for block, shown in covering if block.bottom >= number]
        for block in merged_from_row.get(number, ()):
            is_banner = block.left < block.right and sum(cell is not None for cell in row) == 1  # such as a footnote
            if not is_banner:
                shown = row[block.left - 1] if block.left <= len(row) else None
                covering.append((block, shown))
        if not row:
            yield []
            continue

        cells = list(row)
        for block, shown in covering:
            is_one_column = block.left == block.right
            for column in used.intersection(range(block.left, block.right + 1)):
                own = row[column - 1]
                if own == shown:
                    continue
                if own is None and is_one_column and column not in outcomes:
                    cells[column - 1] = shown
                    filled_down.add(column)
                else:
                    problem = "It is merged with another, so it may have the value shown, another, or none."
                    cells[column - 1] = FlawedCell(problem, UNMERGE, _place(number, column))
        yield cells

    for column in sorted(filled_down):
        name = raw.columns[column - 1]
        raw.notes.append(f"{name} has merged cells, and each of their rows is given the value shown.")


def _with_flaws(rows: Iterable[Row], first_row: int, flaws: dict[Cell, FlawedCell], width: int) -> Iterator[Row]:
    flawed = {row for row, _ in flaws}
    for number, row in enumerate(rows, first_row):
        if number in flawed:
            cells = row or [None] * width
            row = [flaws.get((number, column), cell) for column, cell in enumerate(cells, 1)]
        yield row


def read_xlsx(request: ReadRequest, stream: BinaryIO) -> RawTable:
    from openpyxl import load_workbook

    raw = RawTable([])  # for notes, until its columns are known
    stream = counted(stream, request.work)
    with ZipFile(stream) as archive:
        size = sum(part.file_size for part in archive.infolist())
        if size > limits.WHOLE_FILE_BYTES:
            problem = f"It unpacks to {size:,} bytes; the limit for a workbook is {limits.WHOLE_FILE_BYTES:,}."
            raise request.refuse(problem, EXPORT_LESS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            book = load_workbook(stream, read_only=True, data_only=True)
            sheet = _choose_sheet(request, book.worksheets, raw)
        packed_size = archive.getinfo(sheet._worksheet_path).compress_size
        expect(request.work, 2 * packed_size)  # the sheet is read for its features, and then for its rows
        features = _sheet_features(archive, sheet._worksheet_path)

    expect(request.work, packed_size)
    rows = _rows(sheet)
    top = list(islice(rows, TITLE_ROWS)) or [()]
    above, _ = find_header(top, request)
    header = top[above]
    names = header[: filled_width(header)]
    raw = replace(raw, columns=names, first_row=above + 2, hidden_rows=features.hidden_rows)

    used = {column for column, name in enumerate(names, 1) if name is not None and request.reads(name)}
    flaws: dict[Cell, FlawedCell] = {}
    for column in sorted(used):
        flaws |= _uncalculated(raw, features, column)
    hidden = [names[column - 1] for column in sorted(used & features.hidden_columns)]
    if hidden:
        raw.notes.append(f"These columns are hidden, but are read: {quoted(hidden)}.")

    body = fit_to_header(request, chain(top[above + 1 :], rows), header, raw.first_row)
    body = _with_flaws(body, raw.first_row, flaws, len(names))
    if features.merged:
        body = _unmerged(request, raw, body, features.merged, used)
    return replace(raw, rows=body)
