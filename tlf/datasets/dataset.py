"""A dataset of stacked imputations, as the writers of files take it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd

from rtbmi.methods.numerics.batches import pieces
from rtbmi.methods.numerics.progress import stop_if_asked

PIECE_ROWS = 100_000


@dataclass(frozen=True)
class Dataset:
    """Millions of rows are never one frame unless that is asked for. Text is as wide in every imputation."""

    name: str
    label: str
    labels: dict[str, str]  # of its columns, in their order
    imputations: int
    rows_each: int  # of one imputation
    rows_of: Callable[[range], pd.DataFrame]  # these imputations, counted from 0
    keys: tuple[str, ...] = ()  # the columns that together tell its rows apart

    def whole(self) -> pd.DataFrame:
        return self.rows_of(range(self.imputations))

    def first(self) -> pd.DataFrame:
        """The first imputation, which shows the columns' types and widths."""
        return self.rows_of(range(1))

    def in_pieces(self) -> Iterator[pd.DataFrame]:
        for imputations in pieces(self.imputations, PIECE_ROWS // self.rows_each):
            stop_if_asked()
            yield self.rows_of(imputations)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fi"
