"""`rtbmi plan` writes a real Word file, whole or not at all, with no data."""

import shutil
import subprocess
from pathlib import Path

import docx
import pytest
from pypdf import PdfReader

from cli import in_process
from rtbmi.schemas.findings import InputError
from sap import undrawn  # noqa: F401

pytestmark = pytest.mark.usefixtures("undrawn")

STUDY = """
version = 3
study = { id = "S-1", title = "A <b> & 糖尿病\\u0007", arms = { Placebo = 1, "药 <1>" = 2 } }
data.bds = { url_env = "NO_SUCH_VARIABLE", table = "adlb" }
data.adsl = "absent.xpt"
report = { paper = "A4", outputs.primary = { number = "14.2.1", footnotes = ["Bell\\u0007"] } }
testing = { procedure = "sequence", hypotheses = [{ name = "First", analysis = "a" }] }

[[analysis]]
id = "a"
visits = ["Week 4", "Week 8"]
reference = "Placebo"
better = "lower"
detail = "brief"
"""


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "trial.toml"
    path.write_text(STUDY, "utf-8")
    return path


def written(study, *options):
    return Path(in_process("plan", study, *options).stdout.splitlines()[-1])


@pytest.mark.slow
def test_the_document_has_real_styles_and_tables_and_is_always_the_same(study):
    path = written(study)
    assert path == study.with_name("trial-plan.docx")
    content, document = path.read_bytes(), docx.Document(path)
    by_style = {}
    for paragraph in document.paragraphs:
        by_style.setdefault(paragraph.style.name, []).append(paragraph.text.strip())

    assert by_style["Subtitle"] == ["Study S-1: A <b> & 糖尿病\\x07"]
    assert by_style["Heading 1"] == by_style["toc 1"]
    assert by_style["Heading 1"][1:5] == ["2 Estimands", "3 Statistical methods", "4 Testing procedure", "5 References"]
    assert "Table 14.2.1. Change from Baseline at Week 8" in by_style["Heading 2"]
    assert "Subjects are allocated to Placebo and 药 <1> in the ratio 1 : 2." in by_style["Normal"]
    assert "Bell\\x07" in by_style["Table Note"]
    assert len(document.inline_shapes) == 1
    assert [round(section.page_width.mm) for section in document.sections] == [210, 297]

    assert all(table.rows[0]._tr.xpath("w:trPr/w:tblHeader") for table in document.tables)
    rows = [[cell.text for cell in row.cells] for table in document.tables for row in table.rows]
    assert ["", "Placebo\n(N=xx)", "药 <1>\n(N=xx)"] in rows
    assert ["Difference from Placebo (SE)", "", "xx.xx (xx.xxx)"] in rows

    assert written(study).read_bytes() == content
    assert sorted(each.name for each in study.parent.iterdir()) == ["trial-plan.docx", "trial.toml"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_lays_it_out_with_the_right_pages_in_its_contents(study, tmp_path):
    path, profile = written(study), f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "pdf", "--outdir", tmp_path, path]
    subprocess.run(command, check=True, capture_output=True, timeout=200)
    pages = [" ".join(page.extract_text().split()) for page in PdfReader(path.with_suffix(".pdf")).pages]
    for number, page in enumerate(pages, 1):
        assert f"Page {number} of {len(pages)}" in page
        assert "Study S-1" in page
    (number,) = (number for number, page in enumerate(pages, 1) if "Table 14.2.1." in page and "N=xx" in page)
    entry = pages[0].partition("Table 14.2.1.")[2].partition("Listing 1")[0]
    assert entry.replace(" ", "").endswith(f".{number}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("out", "problem"),
    [
        ("trial.toml", "must end in .docx"),
        ("notes.docx", "is not a Word document"),
        (".", "It is a folder"),
        ("absent/plan.docx", "There is no folder"),
        ("long" * 100 + ".docx", "cannot be written"),
    ],
    ids=["the study file", "another file", "a folder", "no folder", "a bad name"],
)
def test_a_bad_path_is_refused_and_nothing_is_changed(study, tmp_path, out, problem):
    (tmp_path / "notes.docx").write_text("Mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=problem):
        written(study, "--out", tmp_path / out)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_failed_write_leaves_the_earlier_plan(study, tmp_path, monkeypatch):
    earlier = tmp_path / "plan.docx"
    docx.Document().save(earlier)
    content = earlier.read_bytes()

    def half(path, data):
        path.write_text("Half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(InputError, match="No space left"):
        written(study, "--out", earlier)
    assert earlier.read_bytes() == content
    assert sorted(each.name for each in tmp_path.iterdir()) == ["plan.docx", "trial.toml"]
