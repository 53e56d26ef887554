"""A new output takes one new file and one line in the registry."""

import subprocess
import sys

import pytest

from reports import outputs, page_with, pages
from rtbmi import InputError
from rtbmi.schemas.outputs import OF_EACH_ANALYSIS
from rtbmi.tlf import tables
from trials import RUBIN, bds_trial, study

pytestmark = pytest.mark.slow

TOY_TABLE = """
from rtbmi.tlf.model import Column, Group, Output, TextTable, text_column

def toy_table(section):
    rows = [["Subjects counted", str(len(section.trial.subjects))]]
    yield Output("A Toy", TextTable([text_column(), Column("n")], [Group("", rows)]))
"""


def test_a_registered_table_is_in_the_pdf_under_the_sponsors_number(tmp_path, monkeypatch):
    keys = {**study(1, detail="brief", **RUBIN), "report": {"outputs": {"a/toy": {"number": "14.9"}}}}
    bds = bds_trial(n=20, visits=1)
    with pytest.raises(InputError, match='There is no output "a/toy"'):
        outputs(keys, bds)

    (tmp_path / "toy.py").write_text(TOY_TABLE)
    monkeypatch.setattr(tables, "__path__", [*tables.__path__, str(tmp_path)])
    monkeypatch.setitem(OF_EACH_ANALYSIS, "toy", "tables.toy:toy_table")
    page = page_with(pages(outputs(keys, bds)["report.pdf"]), "Table 14.9. A Toy")
    assert "Subjects counted 40" in page
    assert "Source: bds. Analysis a." in page


def test_the_names_are_known_without_the_libraries_that_draw():
    program = "import sys, rtbmi.sources.output_checks; print({'matplotlib', 'weasyprint'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
