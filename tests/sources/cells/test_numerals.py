"""Text to numbers."""

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from rtbmi.sources.cells.numbers import numbers


@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from([",.", ".,", " ,", "’."]))
def test_any_number_in_any_style(number, style):
    text = f"{number:,}".translate(str.maketrans({",": style[0], ".": style[1], "-": "−"}))
    assert numbers(pd.Series([text]), style[1]).item() == float(number)
