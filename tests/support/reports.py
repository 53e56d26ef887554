"""A study's outputs, made without Prefect, and what a reader finds in the PDF."""

from io import BytesIO
from itertools import pairwise

import pdfplumber
from pdfminer.layout import LTChar, LTContainer, LTCurve

from rtbmi.api import run_analyses
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.deliverables import deliverables


def outputs(keys, bds=None, adsl=None):
    file = load_study(keys)
    tables = read_data(file, bds, adsl).tables
    validated = validate_study(file, tables)
    results = run_analyses(file, validated.plans)
    return deliverables(file.study, validated.prepared, results, tables.names, file.templates, None)


def pages(pdf):
    return pdfplumber.open(BytesIO(pdf)).pages


def page_with(pdf_pages, title):
    """The text of the first page, past the contents, that has this title."""
    texts = (page.extract_text() for page in pdf_pages)
    return next(text for text in texts if title in "\n".join(text.splitlines()[:4]) and "......" not in text)


def _drawn(container):
    """What pdfminer found on a page. pdfplumber would take as long again to make a dictionary of each."""
    for item in container:
        if isinstance(item, LTContainer):
            yield from _drawn(item)
        else:
            yield item


def assert_well_laid_out(pdf_pages):
    """Type is 9 pt or more, inside margins of 0.75 in, and no word is printed over another."""
    for page in pdf_pages:
        drawn = list(_drawn(page.layout))
        ink = [item for item in drawn if isinstance(item, LTChar) and item.get_text().strip()]
        shapes = [item for item in drawn if isinstance(item, LTCurve)]  # lines and rectangles too
        assert min(char.size if char.upright else char.width for char in ink) >= 8.99, page
        for item in [*ink, *shapes]:
            assert 54 <= item.x0 <= item.x1 <= page.width - 54, (page, item)
            assert 54 <= item.y0 <= item.y1 <= page.height - 54, (page, item)
        line = sorted((char for char in ink if char.upright), key=lambda char: (_top(page, char), char.x0))
        for left, right in pairwise(line):
            assert _top(page, left) != _top(page, right) or right.x0 > left.x1 - 1.5, (page, left)


def _top(page, char):
    return round(page.height - char.y1)
