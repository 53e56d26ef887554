"""Which encoding bytes are in: what they declare, else UTF-8 if they are that, else Windows-1252 if they can be."""

import codecs
import re
from typing import BinaryIO

from rtbmi.schemas.findings import Finding, InputError

WESTERN = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that Windows-1252 lacks or Western text does not use, or more accented letters in a row than it has.
_NOT_WESTERN = re.compile(rb"[\x81-\x83\x8d\x8f\x90\x9d]|[\x80-\xff]{4}")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}")


def may_be_western(content: bytes) -> bool:
    return not (_NOT_WESTERN.search(content) or _UTF8_LETTER.search(content))


def unknown_encoding(name: str, place: str, setting: str | None) -> InputError:
    problem = f'The text is not in "{setting}".' if setting else "The text is not all UTF-8, nor Windows-1252."
    remedy = 'Set data.encoding to the file\'s own, such as "shift_jis", "gbk" or "cp1251", or save it as UTF-8.'
    return InputError([Finding(name, place, problem, remedy)])


def detect_encoding(name: str, stream: BinaryIO, setting: str | None) -> str:
    """Reads the whole stream if it must, and leaves it at its start."""
    start = stream.read(400)
    stream.seek(0)
    if marked := next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if setting:
        return setting
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    utf8, first_bad, western, line = codecs.getincrementaldecoder("utf-8")(), 0, True, 1
    while block := stream.read(1 << 20):
        if not block.isascii():
            western = western and may_be_western(block)
        try:
            utf8.decode(block)
        except UnicodeDecodeError as error:
            first_bad = first_bad or line + block.count(b"\n", 0, error.start)
            utf8.reset()
        if first_bad and not western:
            raise unknown_encoding(name, f"line {first_bad}", None)
        line += block.count(b"\n")
    stream.seek(0)
    return WESTERN if first_bad or (western and utf8.getstate()[0]) else "utf-8"
