"""A table as RTF, from the same model and layout as the PDF."""

import polars
import rtflite

from rtbmi.tlf import layout
from rtbmi.tlf.model import Output, Table
from rtbmi.tlf.report import Report

TWIPS = 20  # to a point
CELL_PADDING = 108  # twips, which rtflite fixes


def escape(text: str) -> str:
    """rtflite passes RTF codes through and mistakes some characters, so it is given nothing but plain ASCII."""

    def code(character: str) -> str:
        if character in "\\{}":
            return f"\\'{ord(character):02x}"
        if " " <= character <= "~":
            return character
        if character == "\n":
            return "\\line "
        units = character.encode("utf-16-be", "replace")
        return "".join(f"\\uc1\\u{int.from_bytes(units[i : i + 2], signed=True)}?" for i in range(0, len(units), 2))

    return "".join(map(code, text))


def render_rtf(report: Report, output: Output, table: Table) -> list[bytes]:
    """A file for each panel: one, unless the table is wider than the page."""
    panels = layout.lay_out(table, report.paper.text_width)
    parts = [f" (part {part} of {len(panels)})" * (len(panels) > 1) for part in range(1, len(panels) + 1)]
    return [_document(report, output, panel, part) for panel, part in zip(panels, parts, strict=True)]


def _document(report: Report, output: Output, panel: layout.Panel, part: str) -> bytes:
    width, rows, formats, indents = len(panel.columns), [], [], []
    for heading, cells in panel.groups:
        if heading:
            rows.append([escape(heading)] + [""] * (width - 1))
            formats.append(["b"] * width)
            indents.append([0] * width)
        for row in cells:
            rows.append([escape(cell.text) for cell in row])
            formats.append([""] * width)
            indents.append([max(0, round(TWIPS * cell.indent) - CELL_PADDING) for cell in row])
            indents[-1][0] += round(TWIPS * layout.INDENT) * bool(heading)

    plain, open_sides = {"text_convert": [False]}, {"border_left": [[""]], "border_right": [[""]]}
    titles = filter(None, [f"{output.label}. {output.title}{part}", output.subtitle])
    notes = [*output.footnotes, output.source]
    document = rtflite.RTFDocument(
        df=polars.DataFrame(rows, schema=[str(j) for j in range(width)], orient="row"),
        rtf_page=rtflite.RTFPage(
            orientation="landscape",
            width=report.paper.width,
            height=report.paper.height,
            margin=[layout.MARGIN, layout.MARGIN, 1.2, 1.0, 0.78, 0.78],
            col_width=report.paper.text_width / 72,
            nrow=max(10, 30 - len(notes)),
            page_footnote="all",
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
            text=rtflite.RTFPageHeader().text, text_font_size=[9], text_justification=["r"], **plain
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
    return str(document.rtf_encode()).encode("ascii")
