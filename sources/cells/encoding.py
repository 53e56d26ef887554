"""Text is read in the encoding that it declares, else as UTF-8 if it is that, else as Windows-1252 if it can be."""

import codecs
import re
from typing import BinaryIO

from rtbmi.methods.numerics.progress import stop_if_asked
from rtbmi.schemas.findings import Finding, InputError

WESTERN = "cp1252"
READ_AS_WESTERN = "It has text that is not UTF-8, which was read as Windows-1252. If that is wrong, set data.encoding."
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that Windows-1252 lacks or Western text does not use, GBK's accented letters, or a long run of high bytes.
_NOT_WESTERN = re.compile(rb"[\x81-\x83\x8d\x8f\x90\x9d]|\xa8[\xa1-\xff]|[\x80-\xff]{4}")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}")


def may_be_western(content: bytes) -> bool:
    return not (_NOT_WESTERN.search(content) or _UTF8_LETTER.search(content))


def trusted_encoding(label: str | None) -> str | None:
    """Return the encoding that SAS or R recorded, or None if it is Western: such a session labels any bytes so."""
    try:
        name = codecs.lookup(label or "").name
    except LookupError:
        return None
    return None if name in ("ascii", "iso8859-1", WESTERN) else name


def guess_text(content: bytes) -> str | None:
    """Return the bytes decoded as UTF-8 or else as Windows-1252, or None if they are neither."""
    try:
        return content.decode()
    except UnicodeError:
        return content.decode(WESTERN) if may_be_western(content) else None


def unknown_encoding(name: str, place: str, setting: str | None) -> InputError:
    problem = f'The text is not in "{setting}".' if setting else "The text is not all UTF-8, nor Windows-1252."
    remedy = (
        'Set data.encoding to the file\'s own, such as "shift_jis", "gbk" or "cp1251", or save it as UTF-8. '
        'For one file alone, write { path = "…", encoding = "…" }.'
    )
    return InputError([Finding(name, place, problem, remedy)])


def marked_encoding(stream: BinaryIO) -> str | None:
    """Return the encoding that a byte-order mark or the zeros of UTF-16 show, or None. The stream is rewound."""
    start = stream.read(400)
    stream.seek(0)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, one of the two bytes of a Latin letter is zero.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def is_utf8(stream: BinaryIO) -> bool:
    """Return whether the whole stream is valid UTF-8. The stream is rewound."""
    blocks = iter(lambda: stream.read(1 << 20), b"")
    try:
        for _ in codecs.iterdecode(blocks, "utf-8"):
            stop_if_asked()
    except UnicodeError:
        return False
    finally:
        stream.seek(0)
    return True


def detect_encoding(name: str, stream: BinaryIO, setting: str | None) -> str:
    """Return the encoding of a small file that is all in one, or refuse the file if that cannot be told."""
    known = marked_encoding(stream) or setting
    if known:
        return known
    if is_utf8(stream):
        return "utf-8"
    if not may_be_western(stream.read()):
        raise unknown_encoding(name, "", None)
    return WESTERN
