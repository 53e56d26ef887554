"""Text, pictures and pages in RTF."""

import re
from dataclasses import replace
from io import BytesIO

import numpy as np
import pdfplumber
import pypdf
import pytest
from PIL import Image

from office import STORED_PAGE, converted, headings, needs_libreoffice, pictures, stored_pages
from rtbmi.tlf.figures import picture
from rtbmi.tlf.figures.canvas import WIDTH, as_figure, drawing
from rtbmi.tlf.figures.picture import with_pictures
from rtbmi.tlf.model import PAPERS, Answer, Column, Figure, Group, Output, Report, Text, TextTable, text_column
from rtbmi.tlf.render.fonts import font_path
from rtbmi.tlf.render.rtf import render_rtf, section_of
from rtbmi.tlf.render.rtf_report import render_rtf_report
from rtbmi.tlf.render.rtf_text import escape

pytestmark = pytest.mark.slow

ODD = "{\\b é} \\par δ"
SENTENCE = "Values that are missing after the last visit were returned to the mean at baseline. "
NOTICE = "The arms are dummies."


def figure(label="Week", height=4.4, color="black"):
    with with_pictures(), drawing(height) as canvas:
        canvas.text(0.5, 0.5, label, color=color)
        return as_figure(canvas)


def table(*sizes):
    groups = [
        Group(f"Group {g}", [[f"Row {g}.{i} " + SENTENCE * (i % 4), f"{i}.5"] for i in range(size)])
        for g, size in enumerate(sizes)
    ]
    return TextTable([text_column("Name"), Column("Mean\n(SD)")], groups)


def report_on(paper):
    """Every kind of output, each of which fills its pages, under a header that takes more than its margin."""
    outputs = [
        Output("Long", table(3, 45), [SENTENCE * 5], number="1", subtitle=ODD, population="All"),
        Output(ODD, figure(height=5.5), [SENTENCE * 9, ODD], "Figure", number="1", population="Some"),
        Output("Methods", Text([(f"Part {i}", [SENTENCE * i] * 2) for i in range(1, 8)]), kind="Appendix", number="1"),
        Output("Last", table(1), ["The last note."], number="2", population="Few"),
    ]
    first_page = [Answer("Caution", [f"Too few donors. {ODD}"], ["Table 2"])]
    return Report(f"Study {ODD}. {SENTENCE * 5}", PAPERS[paper], outputs, first_page, NOTICE)


def whole(report):
    return render_rtf_report(report, [section_of(report, output) for output in report.outputs])


def texts(path):
    return [" ".join(page.extract_text().split()) for page in pypdf.PdfReader(path).pages]


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Each file's RTF, and the PDF that LibreOffice makes of it."""
    files = {paper: whole(report_on(paper)) for paper in PAPERS}
    files["stale"] = STORED_PAGE.sub(b"99", files["A4"])
    files["figure"] = render_rtf(report := report_on("A4"), report.outputs[1])
    return {name: (files[name], pdf) for name, pdf in converted(files, "pdf", tmp_path_factory.mktemp("rtf")).items()}


def test_rtf_escapes():
    assert escape("{\\b é}\n😀") == "\\'7b\\'5cb \\uc1\\u233?\\'7d\\line \\uc1\\u-10179?\\uc1\\u-8704?"


@needs_libreoffice
@pytest.mark.parametrize("paper", PAPERS)
def test_the_contents_store_the_real_pages_and_link_to_them(opened, paper):
    rtf, path = opened[paper]
    titles, real = zip(*headings(path), strict=True)
    assert [title.partition(".")[0] for title in titles] == ["Overview", "Table 1", "Figure 1", "Appendix 1", "Table 2"]
    assert stored_pages(rtf) == list(real)
    assert min(np.diff(list(map(int, real)))[[1, 3]]) > 1  # The table and the text each take several pages.

    pdf = pypdf.PdfReader(path)
    links = sorted((each.get_object() for each in pdf.pages[0]["/Annots"]), key=lambda link: -link["/Rect"][1])
    targets = [str(pdf.get_page_number(link["/Dest"][0].get_object()) + 1) for link in links]
    assert tuple(dict.fromkeys(targets)) == real


@needs_libreoffice
def test_libreoffice_corrects_page_numbers_that_are_out_of_date(opened):
    rtf, path = opened["stale"]
    assert set(stored_pages(rtf)) == {"99"}
    assert re.findall(r"\.{5} ?(\d+)", texts(path)[0]) == [page for _, page in headings(path)]


@needs_libreoffice
def test_each_page_has_its_own_outputs_header_title_and_notes(opened):
    contents, overview, *pages = texts(opened["letter"][1])
    assert all(f"Study {ODD}." in page and NOTICE in page for page in [contents, overview, *pages])
    assert f"Too few donors. {ODD} See Table 2." in overview
    of_the_table = [page for page in pages if "Row 1." in page]
    assert all(f"Table 1. Long {ODD}" in page and "Population: All" in page for page in of_the_table)
    assert re.findall(r"Row 1\.(\d+)", " ".join(of_the_table)) == list(map(str, range(45)))
    assert "Population: Few" in pages[-1]
    assert [page for page in pages if "The last note." in page] == pages[-1:]


@needs_libreoffice
def test_a_tall_figure_is_shrunk_in_proportion_to_share_one_page_with_its_notes(opened):
    (page,) = pdfplumber.open(opened["figure"][1]).pages
    (image,) = page.images
    assert image["width"] / image["height"] == pytest.approx(WIDTH / 5.5, rel=0.002)
    assert 250 < image["height"] < 72 * 5.5
    (text,) = texts(opened["figure"][1])
    assert all(each in text for each in (f"Figure 1. {ODD}", "Population: Some", NOTICE, f"baseline. {ODD}"))


def test_no_page_number_is_stated_after_a_page_that_may_run_over():
    short = Output("Short", table(1), number="1")
    report = Report("Study", PAPERS["A4"], [short, replace(short, footnotes=[SENTENCE] * 40), short])
    assert stored_pages(whole(report)) == ["2", "3", "?"]


def test_only_the_whole_report_has_headings():
    """A table that is put into a study report must not add a chapter to it."""
    report = Report("Study", PAPERS["A4"], [Output("Short", table(1), number="1")])
    heading = b"\\plain\\s1\\"
    assert (whole(report).count(heading), render_rtf(report, report.outputs[0]).count(heading)) == (1, 0)


def test_a_heading_runs_across_the_table_and_a_group_that_fits_on_a_page_is_not_divided():
    section = section_of(Report("Study", PAPERS["A4"], []), Output("Title", table(12, 12)))
    assert [set(re.findall(r"Row (\d)", body.rtf)) for _, body in section.pages] == [{"0"}, {"1"}]
    heads, heading, first, *_ = (re.findall(r"\\cellx(\d+)", row) for row in section.pages[0][1].rtf.split("\\row"))
    assert heads == first
    assert heading == first[-1:]


def test_a_picture_is_drawn_only_when_it_is_wanted_and_is_always_the_same():
    with drawing(1) as canvas:
        canvas.text(0.5, 0.5, "Week", color="black")
        plain = as_figure(canvas)
    drawn = figure(height=1)
    assert (plain.svg, plain.png) == (drawn.svg, b"")
    assert drawn.png == figure(height=1).png
    report = Report("Study", PAPERS["letter"], [])
    ((image, width, height),) = pictures(render_rtf(report, Output("Title", drawn)))
    assert (image.size, width, height) == ((2790, 300), pytest.approx(72 * WIDTH), 72)
    assert b"only in report.pdf" in render_rtf(report, Output("Title", Figure(plain.svg)))


def test_a_picture_keeps_any_colour():
    image = Image.open(BytesIO(figure(height=1, color="red").png))
    assert (255, 0, 0) in {color for _, color in image.getcolors()}


def test_a_picture_takes_from_the_machines_fonts_what_the_reports_font_lacks(monkeypatch):
    """Without such a font, two Georgian letters are drawn as one and the same box."""

    def are_alike(fonts):
        monkeypatch.setattr(picture, "list_fonts", lambda form: list(map(str, fonts)))
        return figure("ა", 1).png == figure("ბ", 1).png

    assert are_alike([font_path("regular")])
    assert not are_alike([__file__, font_path("regular").with_name("DejaVuSans.ttf")])
