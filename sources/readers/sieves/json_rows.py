"""A sieve for JSON with a row on each line.

pyarrow.json cannot read a list that mixes text and numbers, which Dataset-JSON's rows do. So each line is matched, by
pyarrow's regular expressions, against JSON's grammar for a list or an object of plain values.
"""

import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rtbmi.sources.raw_table import RowBlock
from rtbmi.sources.readers.sieves.blocks import Sifted, positions_of

DECODER = json.JSONDecoder(strict=False)  # a raw tab or line break in a comment does no harm

_SPACE = r"[ \t\r\n]*"
_STRING = r'"(?:[^"\\]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*"'
_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?"
_PLAIN = rf"(?:{_STRING}|{_NUMBER}|null|true|false|NaN|-?Infinity)"
_VALUE = _SPACE + _PLAIN + _SPACE


def _key(names: Iterable[str], encoding: str) -> str:
    """Any of the names, with its letters as they are or as escapes, and then a colon."""
    spellings = set()
    for name in names:
        spellings.add(json.dumps(name).encode())
        with suppress(UnicodeError):
            spellings.add(json.dumps(name, ensure_ascii=False).encode(encoding))
    literals = ("".join(f"\\x{byte:02x}" for byte in spelling) for spelling in sorted(spellings))
    return f"{_SPACE}(?:{'|'.join(literals)}){_SPACE}:"


def _patterns(names: Sequence[str], parameter_at: int, are_objects: bool, encoding: str) -> tuple[str, str]:
    """For a whole line, and for all that is before its parameter."""
    if not are_objects:
        opening, item = rf"^{_SPACE}\[", f"(?:{_VALUE},)"
        return rf"{opening}{item}{{{len(names) - 1}}}{_VALUE}\]{_SPACE}$", f"{opening}{item}{{{parameter_at}}}"
    member = _key(names, encoding) + _VALUE
    members = rf"^{_SPACE}\{{(?:{member},)*"  # as many as can be, since Python takes the last of two with one name
    return rf"{members}{member}\}}{_SPACE}$", members + _key([names[parameter_at]], encoding)


def _lines(content: bytes) -> Any:
    offsets = np.append(0, positions_of("\n", content) + 1).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(content)])


def _may_have_endless_number(lines: Any) -> bool:
    """Python refuses a whole number past a limit of digits, which is never below 640."""
    limit = sys.get_int_max_str_digits()
    is_long = pc.greater(pc.binary_length(lines), limit)
    return bool(limit and pc.any(pc.match_substring_regex(lines.filter(is_long), "[0-9]{640}")).as_py())


def sift_json(names: Sequence[str], parameter_at: int | None, content: bytes, encoding: str) -> Sifted | None:
    """A list must have a value for each name, and an object no other names."""
    lines = _lines(content)
    rows = lines.filter(pc.match_substring_regex(lines, r"[^ \t\r\n]"))
    if not len(rows) or not names:
        return None
    are_objects = rows[0].as_py().lstrip().startswith(b"{")
    whole_line, before_parameter = _patterns(names, parameter_at or 0, are_objects, encoding)
    if not pc.all(pc.match_substring_regex(rows, whole_line)).as_py() or _may_have_endless_number(rows):
        return None

    def parsed(texts: Any) -> list[Any]:
        return [text and DECODER.decode(text.decode(encoding, "surrogateescape")) for text in texts.to_pylist()]

    def read(positions: NDArray[np.intp]) -> list[Any]:
        return [list(map(row.get, names)) if are_objects else row for row in parsed(rows.take(positions))]

    if parameter_at is None:
        return Sifted(RowBlock([None], np.zeros(len(rows), int), read), len(lines))
    from_parameter = pc.replace_substring_regex(rows, before_parameter, "")
    # This is null for an object that has no parameter, whose brace is still there.
    parameters = pc.struct_field(pc.extract_regex(from_parameter, f"^{_SPACE}(?P<cell>{_PLAIN})"), "cell")
    coded = parameters.dictionary_encode(null_encoding="encode")
    return Sifted(RowBlock(parsed(coded.dictionary), coded.indices.to_numpy(), read), len(lines))
