"""These functions say when two spellings are one name, how names sort, and how they are shown."""

import re
import unicodedata
from datetime import date, datetime, time

PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width letters and digits to ASCII
_DIGITS = re.compile(r"([0-9]+)")
_WHOLE = re.compile(r"(-?\d+)\.0+")


def cell_text(value: object) -> str:
    """Return a cell as text, without padding and without the ".0" that storage as a number gives to 1503."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    if not text.isascii():  # one "é" for both ways of writing it, and no invisible padding
        text = unicodedata.normalize("NFC", text.strip("\ufeff\u200b").strip())
    whole = _WHOLE.fullmatch(text) if "." in text else None
    return whole[1] if whole else text


def match_key(value: object) -> str:
    """Return a key that is equal for spellings of one name, such as 4, 4.0 and "04", or "Week 8" and " WEEK  8"."""
    text = cell_text(value)
    if not text.isascii():
        text = text.translate(_NARROW)
    if PLAIN_NUMBER.fullmatch(text) and len(text) < 16 and "e" not in text.lower():
        return repr(float(text))
    return " ".join(text.split()).casefold()


def resembles(text: str, name: str) -> bool:
    """Tell whether `text` may be `name` shortened or lengthened: it has the same numbers, and its letters in order."""

    def parts(value: str) -> tuple[list[float], str]:
        plain = re.sub(r"\x1b\[[0-9;]*m", "", unicodedata.normalize("NFKC", value)).casefold()
        numbers = [float(number) for number in re.findall(r"-?[0-9]+(?:\.[0-9]+)?", plain)]
        return numbers, "".join(filter(str.isalpha, plain))

    (numbers, letters), (own_numbers, own_letters) = parts(text), parts(name)
    shorter, longer = sorted((letters, own_letters), key=len)
    remaining = iter(longer)
    return numbers == own_numbers and bool(numbers or shorter) and all(letter in remaining for letter in shorter)


def natural_key(text: str) -> tuple[list[tuple[int, str]], str]:
    """Return a key that sorts 2 before 10, and 0002 where 2 goes, so that padding cannot reorder the subjects."""
    parts = _DIGITS.split(text)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else (0, p) for i, p in enumerate(parts)], text


def printable(text: str) -> str:
    """Return the text with control characters spelled out, since a terminal obeys them and XML forbids them."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
