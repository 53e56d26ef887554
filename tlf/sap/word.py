"""The plan is written as a Word file, with its text in portrait and its shells in landscape. Start at `render_word`."""

import re
from collections.abc import Sequence
from io import BytesIO
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import docx
from docx.document import Document
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT, WD_TAB_LEADER
from docx.section import Section
from docx.shared import Inches, Pt
from docx.text.paragraph import Paragraph

from rtbmi.schemas.spelling import printable
from rtbmi.tlf.model import SIDE_MARGIN, Output, Paper, TextTable
from rtbmi.tlf.render.fonts import shorten, text_width
from rtbmi.tlf.render.layout import GUTTER, INDENT, Panel, lay_out
from rtbmi.tlf.sap.model import Chapter, Picture, PlanDocument
from rtbmi.tlf.sap.word_parts import (
    add_bookmark,
    add_field,
    bookmark_name,
    define_styles,
    element,
    link_to_bookmark,
    rules,
)

TEXT_MARGIN = 1.0  # inches, in portrait
WIDER_FONT, LONGEST_WORD = 1.45, 110  # as a multiple of Times, and in points
MOST_KEPT_TOGETHER = 12  # rows of a group. A longer one may be split between pages.

Entry = tuple[int, str, Paragraph]  # A heading's level, its text in the contents, and the heading itself.


def render_word(plan: PlanDocument) -> bytes:
    document = docx.Document()
    define_styles(document)
    _set_page(document.sections[0], plan.paper, is_landscape=False)
    _add_header_and_footer(document.sections[0], plan)
    _add(document, plan.title, "Title")
    _add(document, plan.study, "Subtitle")
    _add(document, "Contents", "TOC Heading")
    end_of_contents = document.add_paragraph()

    entries: list[Entry] = []
    for chapter in plan.chapters:
        entries += _add_chapter(document, chapter, plan.paper)
    entries[0][2].paragraph_format.page_break_before = True
    _add_contents(end_of_contents, entries, 72 * (plan.paper.height - 2 * TEXT_MARGIN))
    return _saved(document, plan)


def _add(document: Document, text: str, style: str) -> Paragraph:
    return _styled(document.add_paragraph(printable(text)), style)


def _styled(paragraph: Paragraph, style: str) -> Paragraph:
    """Give a paragraph its style by the style's id. Looking one up by name takes longer than all else for a cell."""
    paragraph._p.style = style.replace(" ", "")
    return paragraph


def _set_page(section: Section, paper: Paper, is_landscape: bool) -> None:
    sides = Inches(paper.width), Inches(paper.height)
    section.orientation = WD_ORIENT.LANDSCAPE if is_landscape else WD_ORIENT.PORTRAIT
    section.page_width, section.page_height = sides if is_landscape else reversed(sides)
    section.left_margin = section.right_margin = Inches(SIDE_MARGIN if is_landscape else TEXT_MARGIN)
    section.top_margin = section.bottom_margin = Inches(SIDE_MARGIN if is_landscape else TEXT_MARGIN)
    section.header_distance = section.footer_distance = Inches(0.45)


def _add_header_and_footer(section: Section, plan: PlanDocument) -> None:
    section.header.paragraphs[0].text = shorten(plan.study, 900)
    footer = section.footer.paragraphs[0]
    footer.add_run(f"{plan.title}. Page ")
    add_field(footer, "PAGE")
    footer.add_run(" of ")
    add_field(footer, "NUMPAGES")


def _add_chapter(document: Document, chapter: Chapter, paper: Paper) -> list[Entry]:
    """Add a chapter, and return its headings. The first that has shells turns the pages for the rest."""
    was_landscape = document.sections[-1].orientation == WD_ORIENT.LANDSCAPE
    if chapter.shells and not was_landscape:
        _set_page(document.add_section(), paper, is_landscape=True)
    heading = _add(document, chapter.heading, f"Heading {chapter.level}")
    heading.paragraph_format.page_break_before = was_landscape or None
    entries = [(chapter.level, chapter.heading, heading)]

    for item in chapter.items:
        if isinstance(item, str) and chapter.names_methods:
            name = re.split(r", (?:except )?in analys|\. ", item)[0]
            paragraph = _add(document, name, "Normal")
            paragraph.runs[0].bold = True
            paragraph.add_run(printable(item.removeprefix(name)))
        elif isinstance(item, str):
            _add(document, item, "Normal")
        elif isinstance(item, Picture):
            _add_picture(document, item)
        else:
            _add(document, _title(item), "Caption")
            _add_body(document, item, 72 * (paper.height - 2 * TEXT_MARGIN))
    for shell in chapter.shells:
        heading = _add(document, _title(shell), "Heading 2")
        heading.paragraph_format.page_break_before = isinstance(shell.body, TextTable)
        entries.append((2, ". ".join(filter(None, [_title(shell), shell.subtitle])), heading))
        _add_body(document, shell, paper.text_width)
    return entries


def _title(output: Output) -> str:
    return ". ".join(filter(None, [output.label, output.title]))


def _add_picture(document: Document, picture: Picture) -> None:
    _add(document, "Graph of the procedure", "Caption")
    paragraph = document.add_paragraph()
    paragraph.alignment, paragraph.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    shape = paragraph.add_run().add_picture(BytesIO(picture.png), width=Inches(picture.width))
    shape._inline.docPr.set("descr", picture.caption)
    _add(document, picture.caption, "Table Note")


def _add_body(document: Document, output: Output, width: float) -> None:
    """Add all of an output that follows its title. `width` is that of the page's text, in points."""
    for line in filter(None, [output.subtitle, output.population and f"Population: {output.population}"]):
        _add(document, line, "Output Subtitle")
    if isinstance(output.body, TextTable):
        for position, panel in enumerate(lay_out(output.body, width)):
            if position:
                _add(document, f"{_title(output)}, further columns", "Caption")
            _add_table(document, panel)
    else:
        _add(document, "[The figure will be drawn here.]", "Figure Placeholder")
    notes = list(filter(None, [*output.footnotes, output.source]))
    for position, note in enumerate(notes, 1):
        _add(document, note, "Table Note").paragraph_format.keep_with_next = position < len(notes)


def _widths(panel: Panel) -> list[float]:
    """Return the columns' widths, with room for each word even where a wider font has to stand in for Times."""
    rows = [[cell.text for cell in row] for _, rows in panel.groups for row in rows if len(row) == len(panel.columns)]
    needed = []
    for position, column in enumerate(panel.columns):
        words = " ".join([column.head, *(row[position] for row in rows)]).split()
        needed.append(min(WIDER_FONT * max(map(text_width, words), default=0) + GUTTER, LONGEST_WORD))
    spare = [width - least for width, least in zip(panel.widths, needed, strict=True)]
    if sum(spare) <= 0:
        return list(panel.widths)
    kept = sum(spare) / sum(max(each, 0) for each in spare)  # of the room that the wider columns have to spare
    return [least + kept * max(each, 0) for least, each in zip(needed, spare, strict=True)]


def _add_table(document: Document, panel: Panel) -> None:
    table: Any = document.add_table(0, len(panel.columns))
    table.autofit = False
    for column, width in zip(table.columns, _widths(panel), strict=True):
        column.width = Pt(width)
    padding = (element(side, w=int(8 * GUTTER), type="dxa") for side in ("left", "right"))  # twentieths of a point
    layout = table._tbl.tblPr.xpath("w:tblLayout")[0]
    layout.addprevious(rules("tblBorders", "top", "bottom"))
    layout.addnext(element("tblCellMar", *padding))

    head = table.add_row()
    head._tr.get_or_add_trPr().extend([element("cantSplit"), element("tblHeader")])
    for cell, column in zip(head.cells, panel.columns, strict=True):
        cell._tc.get_or_add_tcPr().extend([rules("tcBorders", "bottom"), element("vAlign", val="bottom")])
        alignment = WD_ALIGN_PARAGRAPH.CENTER if column.numeric else WD_ALIGN_PARAGRAPH.LEFT
        _write(cell, column.head, "Table Heading").alignment = alignment

    for number, (heading, rows) in enumerate(panel.groups, 1):
        if heading:
            _write(_add_row(table, across=True)[0], heading, "Table Heading")
        for position, row in enumerate(rows, 1):
            cells = _add_row(table, across=len(row) < len(panel.columns))
            styles = ["Table Number" if column.numeric else "Table Text" for column in panel.columns]
            first, *_ = map(_write, cells, [cell.text for cell in row], styles)
            first.paragraph_format.left_indent = Pt(INDENT * 0.8) if heading else None
            # A short group stays on one page, and the footnotes never stand on a page with no row.
            ends_table = number == len(panel.groups) and position == len(rows)
            first.paragraph_format.keep_with_next = ends_table or position < len(rows) <= MOST_KEPT_TOGETHER


def _add_row(table: Any, across: bool) -> Sequence[Any]:
    """Add a row and return its cells, or the one cell of a row that runs `across` the table."""
    row = table.add_row()
    row._tr.get_or_add_trPr().append(element("cantSplit"))
    if across:
        first, *others = row._tr.tc_lst
        first.grid_span, first.width = 1 + len(others), sum(column.width for column in table.columns)
        for other in others:
            row._tr.remove(other)
    return list(row.cells)


def _write(cell: Any, text: str, style: str) -> Paragraph:
    paragraph: Paragraph = cell.paragraphs[0]
    paragraph.add_run(printable(text))
    return _styled(paragraph, style)


def _add_contents(end: Paragraph, entries: Sequence[Entry], width: float) -> None:
    """Put the contents in the place of `end`, as links with a field for each page number.

    A field for the whole table would be blank until it was updated, and LibreOffice would not work out its pages.
    """
    for number, (level, text, heading) in enumerate(entries, 1):
        add_bookmark(heading, number)
        line = _styled(end.insert_paragraph_before(f"{' '.join(printable(text).split())}\t"), f"toc {level}")
        line.paragraph_format.tab_stops.add_tab_stop(Pt(width), WD_TAB_ALIGNMENT.RIGHT, WD_TAB_LEADER.DOTS)
        add_field(line, rf"PAGEREF {bookmark_name(number)} \h")
        link_to_bookmark(line, number)
    end._p.getparent().remove(end._p)


def _saved(document: Document, plan: PlanDocument) -> bytes:
    """Return the file's bytes. They hold no time, so that one study file always gives the same ones."""
    properties = document.core_properties
    properties.title, properties.subject = plan.title, printable(plan.study)[:255]
    properties.author, properties.comments = "rtbmi", ""
    for time in properties._element.xpath("dcterms:created | dcterms:modified"):
        properties._element.remove(time)
    stamped, plain = BytesIO(), BytesIO()
    document.save(stamped)
    with ZipFile(stamped) as source, ZipFile(plain, "w") as target:
        for name in source.namelist():
            target.writestr(ZipInfo(name), source.read(name), ZIP_DEFLATED)
    return plain.getvalue()
