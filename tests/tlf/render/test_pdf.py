import re
from io import BytesIO

import numpy as np
import pandas as pd
import pypdf
import pytest
from weasyprint import HTML
from weasyprint.urls import FatalURLFetchingError

from reports import assert_well_laid_out, outputs, page_with, pages
from rtbmi.tlf.render.resources import OwnFilesOnly
from trials import bds_trial, endpoint, study, to_bds, wide_trial


@pytest.fixture(scope="module")
def files():
    keys = study(imputations=30, resamples=50, factors=["SITE"])
    keys["study"]["title"] = "<b>A & B</b> {{ 7*7 }}"
    return outputs(keys, bds_trial(n=90, gaps=0.1))


@pytest.fixture(scope="module")
def pdf(files):
    return pages(files["report.pdf"])


def test_every_page_has_its_header_and_number(pdf):
    for number, page in enumerate(pdf, 1):
        text = page.extract_text()
        assert (page.width, page.height) == (792, 612)
        assert page.crop((0, 0, 792, 80)).extract_text().startswith("Study TEST: <b>A & B</b> {{ 7*7 }}")
        assert text.endswith(f"Page {number} of {len(pdf)}")
        assert number == 1 or ("Population: All subjects" in text and "Source: bds." in text)


def test_type_size_and_margins(pdf):
    assert_well_laid_out(pdf)
    assert not any(page.images for page in pdf)


def test_version_fonts_and_bookmarks(files, pdf):
    reader = pypdf.PdfReader(BytesIO(files["report.pdf"]))
    assert reader.pdf_header == "%PDF-1.7"
    for font in reader.pages[0]["/Resources"]["/Font"].values():
        assert "/FontFile2" in font.get_object()["/DescendantFonts"][0].get_object()["/FontDescriptor"]
    assert len(reader.outline) == 14
    contents = pdf[0].extract_text()
    for bookmark in reader.outline[1:]:
        label, number = " ".join(bookmark.title.split()[:2]), reader.get_destination_page_number(bookmark) + 1
        assert f"{label}. " in pdf[number - 1].extract_text()
        assert re.search(rf"^{label} .*\. ?{number}$", contents, re.MULTILINE)


def test_the_primary_table_shows_results_csv(files, pdf):
    text, table = page_with(pdf, "Change from Baseline at Week 3"), pd.read_csv(BytesIO(files["results.csv"]))
    for inference in ("rubin", "bootstrap"):
        row = endpoint(table, inference=inference)
        assert f"Difference from Placebo (SE) {row.estimate:.2f} ({row.se:.3f})" in text
        assert f"({row.lower:.2f}, {row.upper:.2f})" in text


def test_decimal_points_line_up(pdf):
    page = next(page for page in pdf[1:] if "Observed Values by Visit" in page.extract_text())
    means = [word for word in page.extract_words(return_chars=True) if re.fullmatch(r"-?\d+\.\d+", word["text"])]
    points = {round(next(c["x0"] for c in word["chars"] if c["text"] == "."), 1) for word in means}
    assert len(means) > 30
    assert len(points) == 5


def test_a_long_listing_repeats_its_title_and_heads(pdf):
    listing = [text for page in pdf[1:] if "S0" in (text := page.extract_text())]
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
