"""Strings that are read in bulk are those that were written, whatever in them looks like the start of another."""

import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.readers.formats import r_serialization
from rtbmi.sources.readers.formats.r_serialization import unserialize

UTF8, UNUSUAL = 0x8009, 0x28009
TRAPS = [None, "", "9 letters", "\t" * 64, "\t" * 128, "x" * 265, "\0\0\0\t\0\0\0\1a", "\0\4\0\t" * 5]


def serialised(strings):
    """As "R Internals" sets out version 2."""
    parts = [b"X\n", struct.pack(">5i", 2, 0, 0, 16, len(strings))]
    for text, flags in strings:
        content = (text or "").encode()
        parts += [struct.pack(">2i", flags, -1 if text is None else len(content)), content]
    return b"".join(parts)


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.sampled_from(TRAPS) | st.text(), st.sampled_from([UTF8] * 9 + [UNUSUAL])), min_size=1),
    st.sampled_from([5, 300, 5000, 1 << 20]),
    st.randoms(use_true_random=True),
)
def test_any_strings(kinds, window, rng):
    strings = rng.choices(kinds, k=1500)
    content = serialised(strings)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(r_serialization, "WINDOW", window)
        assert list(unserialize(content)[0].values) == [text for text, _ in strings]
        with pytest.raises(EOFError, match="cut short"):
            unserialize(content[: rng.randrange(30, len(content))])


def test_what_r_wrote_is_read_in_bulk(monkeypatch):
    one_by_one, string = [], r_serialization._Reader.string
    monkeypatch.setattr(r_serialization._Reader, "string", lambda *given: one_by_one.append(1) or string(*given))
    table, _ = read_file(ReadRequest("file"), Path(__file__).with_name("from_r") / "strings.rds")
    expected = ["", "none", "9 letters", "\t", "\t" + "x" * 63, "µg", "é"] * 100
    assert table.frame["TEXT"].fillna("none").tolist() == expected
    assert len(one_by_one) < 30
