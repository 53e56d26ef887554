"""Text and day counts to dates."""

import numpy as np
import pandas as pd
import pytest

from rtbmi.sources.cells.dates import days, order_shown
from rtbmi.sources.table import Table

MARCH_4 = (pd.Timestamp("2025-03-04") - pd.Timestamp("1960-01-01")).days


@pytest.mark.parametrize(
    "value",
    [
        *("2025-03-04", "2025-03-04T23:59:00+09:00", "2025/3/4", "20250304", "2025年3月4日", "04MAR2025", "4-Mar-25"),
        *("04mar2025:10:30:00", "4. März 2025", "4 de marzo de 2025", "Tuesday, March 4th, 2025", "4 mars 2025"),
        *(MARCH_4, f"{MARCH_4}.0", 86_400 * MARCH_4 + 7200, 45_720, 45_720.75, pd.Timestamp("2025-03-04 08:00")),
    ],
)
def test_dates_that_say_what_they_are(value):
    assert days(pd.Series([value], dtype=object), None).item() == MARCH_4


def test_day_and_month_are_never_guessed():
    unclear = pd.Series(["04/03/2025", "4.3.2025", "04/03/25"])
    assert np.isinf(days(unclear, order_shown(unclear))).all()
    assert (days(unclear, order_shown([*unclear, "31/03/2025"])) == MARCH_4).all()
    assert (days(unclear, order_shown([*unclear, "03/31/2025"])) == MARCH_4 + 30).all()
    assert order_shown(["31/03/2025", "03/31/2025"]) is None
    assert np.isinf(days(pd.Series(["2025-03", "2025", "MAR2025", "UN-MAR-2025", "2025-02-30", "85"]), "dmy")).all()


def test_each_column_keeps_its_own_days_however_often_it_is_read():
    frame = pd.DataFrame({"ADT": ["04/03/2025", "31/03/2025"], "TRTEDT": ["04/03/2025", "03/31/2025"]}, index=[7, 9])
    table = Table("bds", frame, rows_read=2, parameters={}, labels={})
    assert table.days(table.cells("ADT", pd.Index([7]))).to_dict() == {7: MARCH_4}
    assert table.days(table.cells("TRTEDT", pd.Index([7]))).to_dict() == {7: MARCH_4 + 30}
    changed = table.days(table.cells("ADT"))
    changed[:] = 0
    assert table.days(table.cells("ADT", pd.Index([9, 7]))).tolist() == [MARCH_4 + 27, MARCH_4]
