"""A report whose outputs are drawn alone is the report that is drawn in one piece."""

from dataclasses import replace
from io import BytesIO

import numpy as np
import pypdf
import pypdfium2
import pytest

from reports import pages
from rtbmi.tlf.figures.canvas import as_figure, drawing
from rtbmi.tlf.model import PAPERS, Column, Group, Output, Report, Text, TextTable, text_column
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.render.press import Press

IN_ONE_PIECE = {"extra.css": b""}


def report_of(*bodies):
    outputs = [Output("Title", body, ["A note."], number=str(number)) for number, body in enumerate(bodies, 1)]
    outputs = [replace(output, population=f"Set {output.number}") for output in outputs]
    return Report("Study", PAPERS["A4"], outputs, notice="Blinded")


def seen(pdf):
    """Return each page's picture, its text, and where the bookmarks and links lead."""
    reader = pypdf.PdfReader(BytesIO(pdf))
    pictures = [page.render().to_numpy().copy() for page in pypdfium2.PdfDocument(pdf)]
    places = [*reader.outline, *reader.named_destinations.values()]
    targets = [(place.title, reader.get_destination_page_number(place)) for place in places]
    return np.array(pictures), [page.extract_text() for page in pages(pdf)], targets


@pytest.mark.slow
def test_sheets_change_nothing_that_a_reader_sees():
    with drawing() as canvas:
        axes = canvas.subplots()
        axes.bar(["Quick", "Zephyr"], [1, 2], hatch="/", alpha=0.5)  # Hatching and shading need resources.
        figure = as_figure(canvas)
    long_table = TextTable([text_column("Subject"), Column("δ")], [Group("", [["S", f"{n**2}.5"] for n in range(40)])])
    report = report_of(long_table, figure, Text([("Heading", ["Words ≥ 1, and <b style='x'>&nbsp;]]> \x07."])]))
    assert [sheets.pages for sheets in Press().sheets(report)] == [2, 1, 1]
    np.testing.assert_equal(seen(render_pdf(report, {})), seen(render_pdf(report, IN_ONE_PIECE)))


@pytest.mark.parametrize("heading", ["試", "☺"], ids=["not in STIX", "not in its bold face"])
def test_another_font_leaves_the_report_in_one_piece(heading):
    report = report_of(Text([("Plain", [])]), Text([(heading, [])]))
    assert Press().sheets(report) == []
