import re
from datetime import datetime
from io import BytesIO

import numpy as np
import pandas as pd
import pikepdf
import pypdf
import pytest
from fontTools.ttLib import TTCollection, TTFont
from weasyprint import HTML
from weasyprint.urls import FatalURLFetchingError

from reports import assert_well_laid_out, outputs, page_with, pages
from rtbmi.tlf.model import PAPERS, Output, Report, Text
from rtbmi.tlf.render import fonts
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.render.resources import OwnFilesOnly, Typefaces
from rtbmi.tlf.render.run_line import with_run
from trials import bds_trial, endpoint, study, to_bds, wide_trial
from typefaces import install_font, own_font_folder

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def files():
    keys = study(imputations=30, resamples=50, factors=["SITE"])
    keys["study"]["title"] = "<b>A & B</b> {{ 7*7 }}"
    return outputs(keys, bds_trial(n=90, gaps=0.1))


@pytest.fixture(scope="module")
def pdf(files):
    return pages(files["report.pdf"])


def test_no_copy_of_a_font_is_left_behind(monkeypatch, tmp_path):
    kept = []  # as they are in a command, which ends without collecting garbage
    monkeypatch.setattr("rtbmi.tlf.render.pdf.Typefaces", lambda: kept.append(Typefaces()) or kept[-1])
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    render_pdf(Report("", PAPERS["letter"], [Output("Title", Text([("", ["Words."])]))]), {})
    assert kept[0]._folder.parent == tmp_path
    assert list(tmp_path.iterdir()) == []


def test_every_page_has_its_header_and_number(pdf):
    for number, page in enumerate(pdf, 1):
        text = page.extract_text()
        assert (page.width, page.height) == (792, 612)
        assert page.crop((0, 0, 792, 80)).extract_text().startswith("Study TEST: <b>A & B</b> {{ 7*7 }}")
        assert text.endswith(f"Page {number} of {len(pdf)}")
        assert number <= 2 or ("Population: All subjects" in text and "Source: bds." in text)


def test_type_size_and_margins(pdf):
    assert_well_laid_out(pdf)
    assert not any(page.images for page in pdf)


def test_the_version_the_first_view_and_fast_web_view(files):
    sealed = with_run(files["report.pdf"], "TEST-1", datetime(2026, 3, 1, 9, 30))
    with pikepdf.open(BytesIO(sealed)) as reader:
        assert reader.pdf_version == "1.7"
        assert reader.Root.PageMode == "/UseOutlines"
        assert not {"/PageLayout", "/OpenAction"} & reader.Root.keys()
        assert reader.check_linearization()
        assert reader.check_pdf_syntax() == []
    assert "Run TEST-1, started 2026-03-01 09:30 UTC\nSource: bds." in pages(sealed)[0].extract_text()


def test_fonts_are_embedded_whole_and_once(files):
    embedded = embedded_fonts(files["report.pdf"])
    assert {name for name, _, _ in embedded} == {"/STIXGeneral", "/STIXGeneral-Bold"}
    assert {content for _, content, _ in embedded} == {fonts.font_path(weight).read_bytes() for weight in fonts.FILES}
    assert len({number for _, _, number in embedded}) == 2


def test_one_face_of_a_collection_is_embedded_whole(tmp_path, monkeypatch):
    folder = own_font_folder(tmp_path, monkeypatch)
    paths = [install_font(folder, character) for character in "験試"]
    collection = TTCollection()
    collection.fonts = [TTFont(BytesIO(path.read_bytes())) for path in paths]
    collection.save(folder / "both.ttc")
    for path in paths:
        path.unlink()
    pdf = render_pdf(Report("試", PAPERS["letter"], [Output("Text", Text([("試", [])]), number="1")]), {})
    (content,) = {content for name, content, _ in embedded_fonts(pdf) if "Squares" in name}
    assert list(TTFont(BytesIO(content)).getBestCmap()) == [ord("試")]


def embedded_fonts(pdf):
    """Return the name, file and object number of each font in the PDF."""
    found = []
    for font in pypdf.PdfReader(BytesIO(pdf)).pages[0]["/Resources"]["/Font"].values():
        font = font.get_object()
        descriptor = font.get("/DescendantFonts", [font])[0].get_object()["/FontDescriptor"]
        found.append((font["/BaseFont"], descriptor["/FontFile2"].get_data(), descriptor.raw_get("/FontFile2").idnum))
    return found


def test_sizes_of_tables_footnotes_and_narrative(pdf):
    def size_of(text):
        (size,) = {round(char["size"], 1) for page in pdf[2:] for hit in page.search(text) for char in hit["chars"]}
        return size

    assert size_of("Difference from Placebo") == 9.5
    assert size_of("CI = confidence interval") == 10
    assert size_of("The outcome was") == 12
    assert max(char["size"] for page in pdf for char in page.chars if char["upright"]) < 12.01


def test_bookmarks_and_links(files, pdf):
    reader = pypdf.PdfReader(BytesIO(files["report.pdf"]))
    overview, contents, *bookmarks = reader.outline
    assert (overview.title, contents.title, len(bookmarks)) == ("Overview", "Contents", 18)
    for bookmark in bookmarks:
        label, number = " ".join(bookmark.title.split()[:2]), reader.get_destination_page_number(bookmark) + 1
        assert f"{label}. " in pdf[number - 1].extract_text()
        assert re.search(rf"^{label} .*\. ?{number}$", pdf[1].extract_text(), re.MULTILINE)
        assert not bookmark.zoom  # it is inherited

    labels = re.findall(r"(?:Table|Appendix|Figure) \w+", pdf[0].extract_text())
    links = [annotation.get_object()["/Dest"] for annotation in reader.pages[0]["/Annots"]]
    assert len(labels) == 4
    for label, link in zip(labels, links, strict=True):
        assert f"{label}. " in pdf[reader.get_destination_page_number(reader.named_destinations[link])].extract_text()


def test_the_primary_table_shows_results_csv(files, pdf):
    text, table = page_with(pdf, "Change from Baseline at Week 3"), pd.read_csv(BytesIO(files["results.csv"]))
    for inference in ("rubin", "bootstrap"):
        row = endpoint(table, inference=inference)
        assert f"Difference from Placebo (SE) {row.estimate:.2f} ({row.se:.3f})" in text
        assert f"({row.lower:.2f}, {row.upper:.2f})" in text


def test_decimal_points_line_up(pdf):
    page = next(page for page in pdf[2:] if "Observed Values by Visit" in page.extract_text())
    means = [word for word in page.extract_words(return_chars=True) if re.fullmatch(r"-?\d+\.\d+", word["text"])]
    points = {round(next(c["x0"] for c in word["chars"] if c["text"] == "."), 1) for word in means}
    assert len(means) > 30
    assert len(points) == 5


def test_a_long_listing_repeats_its_title_and_heads(pdf):
    listing = [text for page in pdf[2:] if "S0" in (text := page.extract_text())]
    assert len(listing) > 1
    assert all("Listing 1." in text and "Subject Arm" in text for text in listing)


def test_rendering_fetches_nothing(tmp_path):
    (tmp_path / "logo.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>')
    with pytest.raises(FatalURLFetchingError):
        HTML(string=f'<img src="{(tmp_path / "logo.svg").as_uri()}">', url_fetcher=OwnFilesOnly({})).write_pdf()


def test_the_report_says_when_rubins_rules_are_too_narrow(pdf):
    wide = wide_trial(visits=1, dropout=0.6, n=60)
    wide[["BASE", "Week 1"]] = wide[["BASE", "Week 1"]].add(np.random.default_rng(0).normal(0, 40, len(wide)), axis=0)
    weight = pages(outputs(study(1, resamples=200, detail="brief"), to_bds(wide))["report.pdf"])
    assert "likely to be too narrow" in page_with(weight, "Change from Baseline at")
    assert "likely to be too narrow" not in page_with(pdf, "Change from Baseline at")
