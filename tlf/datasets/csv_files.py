"""The product's CSV files are written at full precision, and can be read back exactly."""

import re
from pathlib import Path

import pandas as pd

from rtbmi.schemas.results import FLAG_COLUMNS, TEXT_COLUMNS
from rtbmi.schemas.spelling import PLAIN_NUMBER
from rtbmi.sources.cells.text import each_distinct

# A spreadsheet would run such text as a formula, so it gets an apostrophe. So does text that looks as if it had.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def _guarded(text: object) -> object:
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) and not PLAIN_NUMBER.fullmatch(text) else text


def unguarded(text: str) -> str:
    """Return the text without the apostrophe that kept a spreadsheet from running it as a formula."""
    return text.removeprefix("'") if _FORMULA.match(text) else text


def csv_bytes(table: pd.DataFrame) -> bytes:
    guarded = {
        _guarded(name): each_distinct(c, _guarded) if c.dtype.kind == "O" else c
        for name, c in table.reset_index(drop=True).items()
    }
    return pd.DataFrame(guarded).to_csv(index=False, lineterminator="\n").encode()


def read_results(path: Path) -> pd.DataFrame:
    """Return a CSV file of results as a table, in which an arm called "NA" or a visit called "07" stays that text."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    for column in table.columns:
        if column in TEXT_COLUMNS:
            table[column] = [unguarded(text) for text in table[column]]
        elif column in FLAG_COLUMNS:
            table[column] = table[column] == "True"
        else:
            table[column] = [float(text or "nan") for text in table[column]]
    return table
