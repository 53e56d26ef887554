"""Numbers as the report prints them."""

import pytest

from rtbmi.methods.wording import fixed
from rtbmi.tlf.text.terms import p_value


@pytest.mark.parametrize(
    ("value", "places", "text"),
    [(2.675, 2, "2.68"), (-0.125, 2, "-0.13"), (0.5, 0, "1"), (-0.004, 2, "0.00"), (1e21, 1, f"1{'0' * 21}.0")],
)
def test_rounding(value, places, text):
    assert fixed(value, places) == text


def test_p_values():
    assert [p_value(p) for p in (0.0009, 0.001, 0.0495, 0.9996)] == ["<0.001", "0.001", "0.050", ">0.999"]
