"""The specification links to the code, and the code cites the specification. Neither may fall behind the other."""

import ast
import re

import pytest

from checkout import source_files
from shared import CHECKOUT

TEXT = (CHECKOUT / "docs" / "specification.md").read_text(encoding="utf-8")
HEADINGS = set(re.findall(r"(?m)^#+ (.+)$", TEXT))
LINK = re.compile(r"\[`(\w+)`\]\(\.\./([\w/]+\.py)\)")
CITATION = re.compile(r'specification\.md,? ((?:"[^"]+"(?:, | and |, and )?)+)')


def names_in(path):
    names = set()
    for node in ast.walk(ast.parse((CHECKOUT / path).read_bytes())):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id.isupper():
            names.add(node.id)
    return names


@pytest.mark.slow
def test_each_link_to_code_names_something_that_its_file_defines():
    links = LINK.findall(TEXT)
    assert len(links) > 100
    assert [(name, path) for name, path in links if name not in names_in(path)] == []


def test_each_section_with_a_formula_links_to_its_code():
    sections = re.split(r"(?m)^#+ ", TEXT)
    assert [each.partition("\n")[0] for each in sections if "$$" in each and not LINK.search(each)] == []


def test_each_section_that_the_code_cites_exists():
    cited = set()
    for path in source_files().values():
        if path.suffix == ".py":
            text = re.sub(r"\s*\n\s*(# )?", " ", path.read_text(encoding="utf-8"))
            cited |= {heading for found in CITATION.findall(text) for heading in re.findall(r'"([^"]+)"', found)}
    assert len(cited) > 30
    assert cited - HEADINGS == set()
