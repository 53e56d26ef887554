import json
import re
from io import BytesIO
from xml.etree import ElementTree

import pandas as pd
import pypdf
import pytest

from office import converted, needs_libreoffice, pictures
from reports import assert_well_laid_out, outputs, page_with, pages
from rtbmi.tlf.deliverables import _rtf_paths
from rtbmi.tlf.model import PAPERS, Figure, Output, Report
from trials import endpoint, write_study

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sponsored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sponsor")
    (folder / "look").mkdir()
    (folder / "look" / "extra.css").write_text(
        '@page { @bottom-left { content: "Confidential"; vertical-align: top } }'
    )
    report = {
        "paper": "A4",
        "decimals": 4,
        "arm_order": ["Active", "Placebo"],
        "footnotes": ["Data cut of 1 March."],
        "templates": "look",
        "outputs": {"a/primary": {"number": "14.2.1", "title": "Our {Own} Title", "footnotes": ["See the plan."]}},
    }
    return outputs(write_study(folder, top={"report": report, "output": {"rtf": True}}))


def rtf_tables(files):
    return {name: content for name, content in files.items() if re.match(r"rtf/\d+-(table|listing)", name)}


def test_a_sponsors_settings(sponsored):
    pdf = pages(sponsored["report.pdf"])
    text, row = (
        page_with(pdf, "Table 14.2.1. Our {Own} Title"),
        endpoint(pd.read_csv(BytesIO(sponsored["results.csv"]))),
    )
    assert (round(pdf[0].width), round(pdf[0].height)) == (842, 595)
    assert_well_laid_out(pdf)
    for expected in (
        "Active Placebo",
        f"{row.estimate:.4f} ({row.se:.5f})",
        "See the plan.",
        "1 March.",
        "Confidential",
    ):
        assert expected in text


def test_each_table_has_an_rtf_with_the_same_numbers(sponsored):
    tables = {name: content.decode("ascii") for name, content in rtf_tables(sponsored).items()}
    assert len(tables) == 13
    assert {"rtf/04-table_14.2.1-primary.rtf", "rtf/13-table_8-findings.rtf"} < set(tables)  # as 0.1.0 names them
    assert all(rtf.count("{") == rtf.count("}") for rtf in tables.values())
    (primary,) = [rtf for name, rtf in tables.items() if "table_14.2.1-primary" in name]
    in_pdf = re.findall(r"-?\d+\.\d{4,}", page_with(pages(sponsored["report.pdf"]), "Table 14.2.1."))
    assert re.findall(r"-?\d+\.\d{4,}", primary) == in_pdf != []


def test_every_paragraph_in_an_rtf_cell_says_that_it_is_in_a_table(sponsored):
    for name in [*rtf_tables(sponsored), "report.rtf"]:
        paragraphs = sponsored[name].decode("ascii").split("\\pard")
        in_a_cell = [bool(re.search(r"\\cell\b", paragraph)) for paragraph in paragraphs]
        assert [paragraph.startswith("\\intbl") for paragraph in paragraphs] == in_a_cell
        assert any(in_a_cell)


def test_each_figure_has_an_rtf_and_the_whole_report_has_every_output_in_the_pdfs_order(sponsored):
    bookmarks = [entry.title for entry in pypdf.PdfReader(BytesIO(sponsored["report.pdf"])).outline]
    labels = [" ".join(title.split()[:2]) for title in bookmarks if title != "Contents"]
    headings = re.findall(r"\\bkmkstart \w+\}(Overview|\w+ \S+(?=\. ))", sponsored["report.rtf"].decode("ascii"))
    assert headings == labels

    figures = {name: content for name, content in sponsored.items() if re.match(r"rtf/\d+-figure", name)}
    assert len(figures) == sum(label.startswith("Figure") for label in labels) > 2
    for content, (in_the_whole, *_) in zip(figures.values(), pictures(sponsored["report.rtf"]), strict=True):
        ((image, width, height),) = pictures(content)
        assert image.tobytes() == in_the_whole.tobytes()
        assert image.getextrema() == (0, 255)
        assert width / height == pytest.approx(image.width / image.height, rel=0.001)
        assert b"Data cut of 1 March." in content
    listed = [each for output in json.loads(sponsored["ars.json"])["outputs"] for each in output["fileSpecifications"]]
    assert {each["name"] for each in listed} & set(figures)


def test_figures_whose_numbers_give_one_name_still_have_a_file_each():
    figures = [Output("", Figure(""), kind="Figure", number=each, name="trajectory-figure") for each in ("1/2", "1 2")]
    paths = _rtf_paths(Report("", PAPERS["A4"], figures))
    assert paths == ["rtf/00-figure_1_2-trajectory-figure.rtf", "rtf/00-figure_1_2-trajectory-figure-2.rtf"]


@needs_libreoffice
def test_libreoffice_opens_each_rtf_as_real_tables(sponsored, tmp_path):
    for name, path in converted(rtf_tables(sponsored), "fodt", tmp_path).items():
        content, rows = sponsored[name], ElementTree.parse(path).findall(".//{*}table-row")
        cells = [["".join(cell.itertext()).strip() for cell in row.findall("{*}table-cell")] for row in rows]
        written = re.findall(r"\\trowd.*?\\row\b", content.decode("ascii"), re.DOTALL)
        assert list(map(len, cells)) == [row.count("\\cellx") for row in written] != []
        for row, text in zip(cells, written, strict=True):
            assert re.findall(r"\d+\.\d+", " ".join(row)) == re.findall(r"\d+\.\d+", text)
