"""A table is written as RTF, from the same model and layout as in the PDF. Start at `render_rtf`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars
import rtflite

from rtbmi.schemas.spelling import printable
from rtbmi.tlf.model import SIDE_MARGIN, Output, Report, TextTable
from rtbmi.tlf.render import layout
from rtbmi.tlf.render.fonts import text_width

TWIPS = 20  # to a point
CELL_PADDING = 108  # twips, which rtflite fixes
LINES = 25  # of heads, rows and notes on a page, with room for A4 and for taller fonts
PAGE_BREAK = r"{\pard\fs2\par}\page{\pard\fs2\par}"
PAGE_NUMBER = r"\fs18 Page {\field{\*\fldinst PAGE}{\fldrslt 1}} of {\field{\*\fldinst NUMPAGES}{\fldrslt 1}}"
# rtflite writes each cell on a line, and \intbl only at the row's end. The specification asks for it in every cell.
CELL_PARAGRAPH = re.compile(r"^\\pard(?!\\intbl)(?=.*\\cell$)", re.MULTILINE)


@dataclass(frozen=True)
class _RtfRow:
    texts: list[str]
    indents: list[float]  # points
    style: str = ""  # "b" for bold


def escape(text: str) -> str:
    """Return the text as plain ASCII with RTF's escapes, since rtflite passes codes on and mistakes some characters."""

    def code(character: str) -> str:
        if character in "\\{}":
            return f"\\'{ord(character):02x}"
        if " " <= character <= "~":
            return character
        if character == "\n":
            return "\\line "
        units = character.encode("utf-16-be", "replace")
        return "".join(f"\\uc1\\u{int.from_bytes(units[i : i + 2], signed=True)}?" for i in range(0, len(units), 2))

    return "".join(map(code, printable(text)))


def render_rtf(report: Report, output: Output, table: TextTable) -> bytes:
    """Return the table as an RTF file. It is made page by page, as rtflite would style every page like the first."""
    panels = layout.lay_out(table, report.paper.text_width)
    note_lines = sum(1 + int(text_width(note) / report.paper.text_width) for note in _notes(report, output))
    pages = []
    for number, panel in enumerate(panels, 1):
        part = f" (part {number} of {len(panels)})" if len(panels) > 1 else ""
        pages += [_page(report, output, panel, part, rows) for rows in _paginate(panel, max(8, LINES - note_lines))]
    # Each page is a whole document. One preamble and one closing brace serve them all.
    preamble = pages[0][: pages[0].index("\\paperw")]
    bodies = (page[page.index("\\paperw") : page.rindex("}")] for page in pages)
    return (preamble + PAGE_BREAK.join(bodies) + "}").encode("ascii")


def _notes(report: Report, output: Output) -> list[str]:
    """Return the lines under the table. Any notice is among them, since a table is often copied without its header."""
    return [*filter(None, [report.notice]), *output.footnotes, output.source]


def _paginate(panel: layout.Panel, lines: int) -> list[list[_RtfRow]]:
    """Return the panel's rows, divided into pages of about that many lines."""

    def height(texts: Sequence[str]) -> int:
        return max(1 + int(1.1 * text_width(text) / width) for text, width in zip(texts, panel.widths, strict=False))

    lines -= height([column.head for column in panel.columns])
    pages: list[list[_RtfRow]] = [[]]
    used = 0
    for heading, rows in panel.groups:
        headings = [_heading_row(heading, len(panel.columns))] if heading else []
        above, waiting = headings, headings
        # A heading or subheading goes with its first row, and is repeated on each page that its rows run on to.
        for cells in rows or [[]]:
            if 0 < len(cells) < len(panel.columns):
                subheading = _heading_row(cells[0].text, len(panel.columns), style="")
                above, waiting = [*headings, subheading], [*waiting, subheading]
                continue
            indents = [cell.indent for cell in cells]
            if cells and heading:
                indents[0] += layout.INDENT
            body_rows = [_RtfRow([cell.text for cell in cells], indents)] if cells else []
            new, waiting = waiting + body_rows, []
            if pages[-1] and used + sum(height(row.texts) for row in new) > lines:
                pages.append([])
                used = 0
                new = above + body_rows
            pages[-1] += new
            used += sum(height(row.texts) for row in new)
    return pages


def _heading_row(heading: str, columns: int, style: str = "b") -> _RtfRow:
    return _RtfRow([heading] + [""] * (columns - 1), [0.0] * columns, style)


def _page(report: Report, output: Output, panel: layout.Panel, part: str, rows: Sequence[_RtfRow]) -> str:
    width = len(panel.columns)
    cells = [list(map(escape, row.texts)) for row in rows]
    formats = [[row.style] * width for row in rows]
    indents = [[max(0, round(TWIPS * points) - CELL_PADDING) for points in row.indents] for row in rows]
    plain, open_sides = {"text_convert": [False]}, {"border_left": [[""]], "border_right": [[""]]}
    titles = filter(None, [f"{output.label}. {output.title}{part}", output.subtitle])
    notes = _notes(report, output)
    document = rtflite.RTFDocument(
        df=polars.DataFrame(cells, schema=[str(j) for j in range(width)], orient="row"),
        rtf_page=rtflite.RTFPage(
            orientation="landscape",
            width=report.paper.width,
            height=report.paper.height,
            margin=[SIDE_MARGIN, SIDE_MARGIN, 1.2, 1.0, 0.78, 0.78],
            col_width=report.paper.text_width / 72,
            nrow=10_000,
            border_first="single",
            border_last="single",
        ),
        rtf_page_header=rtflite.RTFPageHeader(
            text=[escape(report.header), escape(f"Population: {output.population}")],
            text_font_size=[9],
            text_justification=["l"],
            **plain,
        ),
        rtf_page_footer=rtflite.RTFPageFooter(
            text=[PAGE_NUMBER], text_font_size=[9], text_justification=["r"], **plain
        ),
        rtf_title=rtflite.RTFTitle(text=list(map(escape, titles)), text_font_size=[11], text_format=["b"], **plain),
        rtf_column_header=[
            rtflite.RTFColumnHeader(
                text=[escape(column.head) for column in panel.columns],
                col_rel_width=list(panel.widths),
                text_justification=[["c" if column.numeric else "l" for column in panel.columns]],
                text_format=[["b"]],
                **plain,
                **open_sides,
            )
        ],
        rtf_body=rtflite.RTFBody(
            col_rel_width=list(panel.widths),
            text_justification=[["l"]],
            text_format=formats,
            text_indent_left=indents,
            **plain,
            **open_sides,
        ),
        rtf_footnote=rtflite.RTFFootnote(
            text=list(map(escape, notes)), as_table=False, text_justification=[["l"]], **plain
        ),
    )
    return CELL_PARAGRAPH.sub(r"\\pard\\intbl", str(document.rtf_encode()))
