"""Text is measured in the report's font, STIX, which comes with matplotlib, has Times's widths and may be embedded."""

from functools import cache
from pathlib import Path

import matplotlib
from fontTools.ttLib import TTFont

from rtbmi.schemas.spelling import printable

FAMILY = "STIXGeneral"
SIZE, NOTE_SIZE = 9.5, 10  # points: of tables and figures, and of footnotes
FILES = {"regular": "STIXGeneral.ttf", "bold": "STIXGeneralBol.ttf"}


def font_path(weight: str) -> Path:
    return Path(matplotlib.get_data_path(), "fonts", "ttf", FILES[weight])


@cache
def _advances() -> dict[str, float]:
    with TTFont(font_path("regular")) as font:
        em = font["head"].unitsPerEm
        return {chr(code): font["hmtx"][glyph][0] / em for code, glyph in font.getBestCmap().items()}


def text_width(text: str, size: float = SIZE) -> float:
    """Return the text's width in points. A character that another font must supply is taken to be square."""
    advances = _advances()
    return size * sum(advances.get(character, 1.0) for character in text)


def can_print(text: str) -> bool:
    return all(character in _advances() or character == "\n" for character in set(text))


def wrap(text: str, width: float) -> str:
    """Break lines at spaces, or inside a word that is itself too long."""
    lines = [""]
    for word in printable(text).split():
        if lines[-1] and text_width(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
            continue
        if lines[-1]:
            lines.append("")
        for character in word:
            if text_width(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return "\n".join(lines)


def shorten(text: str, width: float) -> str:
    """Return the text on one line of that width. Its middle goes, since long names often differ only at their ends."""
    keep = min(len(text) // 2, int(width))
    short = text = " ".join(printable(text).split())
    while keep > 1 and text_width(short) > width:
        keep -= 1
        short = f"{text[:keep]}…{text[-keep:]}"
    return short
