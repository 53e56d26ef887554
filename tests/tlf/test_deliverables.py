import re
import shutil
import subprocess
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

from reports import assert_well_laid_out, outputs, page_with, pages
from trials import endpoint, write_study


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
    tables = {name: content.decode("ascii") for name, content in sponsored.items() if name.startswith("rtf/")}
    assert len(tables) == 13
    assert {"rtf/04-table_14.2.1-primary.rtf", "rtf/13-table_8-findings.rtf"} < set(tables)  # as 0.1.0 names them
    assert all(rtf.count("{") == rtf.count("}") for rtf in tables.values())
    (primary,) = [rtf for name, rtf in tables.items() if "table_14.2.1-primary" in name]
    in_pdf = re.findall(r"-?\d+\.\d{4,}", page_with(pages(sponsored["report.pdf"]), "Table 14.2.1."))
    assert re.findall(r"-?\d+\.\d{4,}", primary) == in_pdf != []


def test_every_paragraph_in_an_rtf_cell_says_that_it_is_in_a_table(sponsored):
    for name in (name for name in sponsored if name.startswith("rtf/")):
        paragraphs = sponsored[name].decode("ascii").split("\\pard")
        in_a_cell = [bool(re.search(r"\\cell\b", paragraph)) for paragraph in paragraphs]
        assert [paragraph.startswith("\\intbl") for paragraph in paragraphs] == in_a_cell
        assert any(in_a_cell)


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_opens_each_rtf_as_real_tables(sponsored, tmp_path):
    files = {tmp_path / Path(name).name: content for name, content in sponsored.items() if name.startswith("rtf/")}
    for path, content in files.items():
        path.write_bytes(content)
    own_profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", own_profile, "--headless", "--convert-to", "fodt", "--outdir", tmp_path, *files]
    subprocess.run(command, check=True, capture_output=True, timeout=300)

    for path, content in files.items():
        rows = ElementTree.parse(path.with_suffix(".fodt")).findall(".//{*}table-row")
        cells = [["".join(cell.itertext()).strip() for cell in row.findall("{*}table-cell")] for row in rows]
        written = re.findall(r"\\trowd.*?\\row\b", content.decode("ascii"), re.DOTALL)
        assert list(map(len, cells)) == [row.count("\\cellx") for row in written] != []
        for row, text in zip(cells, written, strict=True):
            assert re.findall(r"\d+\.\d+", " ".join(row)) == re.findall(r"\d+\.\d+", text)
