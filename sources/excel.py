"""Excel workbooks (xlsx)."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, BinaryIO

from rtbmi.schemas import limits
from rtbmi.schemas.findings import quoted
from rtbmi.sources.contents import TITLE_ROWS, Contents, Request, Row, filled, find_header, squared

_NEVER_CALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record too few, and the rest would be lost without a word
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read
        yield from sheet.iter_rows(values_only=True)


def _choose_sheet(request: Request, book: Any) -> Any:
    sheets = book.worksheets
    if request.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == request.sheet.casefold()]
    else:
        tops = [list(islice(_rows(sheet), TITLE_ROWS)) for sheet in sheets]
        found = [sheet for sheet, top in zip(sheets, tops, strict=True) if find_header(top, request.subject)[1]]
        found = found or [sheet for sheet, top in zip(sheets, tops, strict=True) if any(map(filled, top))] or sheets[:1]
    if len(found) != 1:
        problem = f'There is no sheet "{request.sheet}".' if request.sheet else "More than one sheet may hold the data."
        remedy = f'Choose from {quoted(sheet.title for sheet in sheets)} with {{ path = "…", sheet = "…" }}.'
        raise request.refuse(problem, remedy)
    return found[0]


def read_xlsx(request: Request, stream: BinaryIO) -> Contents:
    from openpyxl import load_workbook

    with zipfile.ZipFile(stream) as archive:
        if (size := sum(part.file_size for part in archive.infolist())) > limits.WHOLE_FILE_BYTES:
            problem = f"It unpacks to {size:,} bytes; the limit for a workbook is {limits.WHOLE_FILE_BYTES:,}."
            raise request.refuse(problem, "Save it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            sheet = _choose_sheet(request, load_workbook(stream, read_only=True, data_only=True))
        # Such a cell reads as empty, and its value would be imputed.
        if formula := _NEVER_CALCULATED.search(archive.read(sheet._worksheet_path)):
            remedy = "Open the workbook in a spreadsheet program and save it."
            raise request.refuse("The formula has no saved value.", remedy, f"cell {formula[1].decode()}")
    rows = _rows(sheet)
    top = list(islice(rows, TITLE_ROWS)) or [()]
    above, _ = find_header(top, request.subject)
    width = filled(top[above])
    body = squared(request, chain(top[above + 1 :], rows), width, above + 2, pad=True)
    return Contents(top[above][:width], body, first_row=above + 2)
