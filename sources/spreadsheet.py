"""The CSV files that the product writes, at full precision, and reads back."""

from pathlib import Path

import pandas as pd

from rtbmi.schemas.results import TEXT_COLUMNS


def csv_bytes(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def read_results(path: Path) -> pd.DataFrame:
    """An arm called "NA" or a visit called "07" stays that text."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    for column in table.columns.difference(TEXT_COLUMNS):
        table[column] = [float(text or "nan") for text in table[column]]
    return table
