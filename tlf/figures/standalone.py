"""A figure of the report becomes one picture, with its titles and footnotes. That needs no PDF, and so no Pango."""

import re
import string
from base64 import b64encode
from dataclasses import dataclass, field
from functools import lru_cache
from html import escape
from io import BytesIO
from pathlib import Path

from fontTools import subset
from fontTools.ttLib import TTFont

from rtbmi.schemas.spelling import printable
from rtbmi.tlf.model import Figure, Output
from rtbmi.tlf.render.fonts import FAMILY, NOTE_SIZE, SIZE, font_path, wrap

MARGIN, LINE, TITLE_SIZE = 12, 13, 11  # points
BOLD = 1.12  # how much wider bold text may be
# Browsers use the embedded font. A program that ignores it needs one of the same widths, which are Times's.
FAMILIES = f"'{FAMILY}', 'Times New Roman', 'Liberation Serif', Times, serif"


@dataclass(frozen=True)
class StandaloneFigure:
    name: str  # in the registry, such as "forest-figure"
    analyses: tuple[str, ...]  # the ids of those that it is about
    title: str
    subtitle: str
    footnotes: tuple[str, ...]
    svg: str = field(repr=False)

    def save(self, path: str | Path) -> None:
        """Write the picture as SVG, with its titles and footnotes."""
        path = Path(path)
        if path.suffix.lower() != ".svg":
            raise ValueError(f'"{path}": a figure is saved as SVG. Give a name that ends in .svg.')
        path.write_text(self.svg, encoding="utf-8")

    def __repr__(self) -> str:
        return printable(f"<{self.name}: {'. '.join(filter(None, [self.title, self.subtitle]))}>")

    def _repr_svg_(self) -> str:
        return self.svg


def standalone(output: Output, header: str) -> StandaloneFigure:
    """Return the figure as one picture. The `header` names the study, as on each page of the report."""
    assert isinstance(output.body, Figure)
    drawing = output.body.svg.replace(f"'{FAMILY}'", FAMILIES)
    opening, _, content = drawing.partition(">")
    width, height = map(float, re.findall(r'viewBox="0 0 (\S+) (\S+)"', opening)[0])

    title = f"{output.label}. {output.title}" if output.number else output.title
    above = [
        *_lines(f"{header}. Population: {output.population}", width, SIZE),
        *_lines(title, width / BOLD, TITLE_SIZE, f'x="{width / 2:g}" text-anchor="middle" font-weight="bold"'),
        *_lines(output.subtitle, width, NOTE_SIZE, f'x="{width / 2:g}" text-anchor="middle"'),
    ]
    below = [line for note in (*output.footnotes, output.source) for line in _lines(note, width, NOTE_SIZE)]
    top = LINE * (len(above) + 0.5)
    whole_width, whole_height = width + 2 * MARGIN, top + height + LINE * len(below) + 2 * MARGIN
    characters = frozenset(string.printable).union(content, *(text for _, text in above + below))
    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" version="1.1" '
        f'width="{whole_width:g}pt" height="{whole_height:g}pt" viewBox="0 0 {whole_width:g} {whole_height:g}">',
        f"<style>{_font_face('regular', characters)}{_font_face('bold', characters)}</style>",
        f'<rect width="{whole_width:g}" height="{whole_height:g}" fill="white"/>',  # a notebook may be dark
        f'<g transform="translate({MARGIN} {MARGIN})" font-family="{FAMILIES}">',
        *_stacked(above, 0),
        f'<g transform="translate(0 {top:g})">{content.rpartition("</svg>")[0]}</g>',
        *_stacked(below, top + height),
        "</g></svg>",
    ]
    svg = "\n".join(parts)
    return StandaloneFigure(output.name, output.analyses, output.title, output.subtitle, tuple(output.footnotes), svg)


@lru_cache(maxsize=16)
def _font_face(weight: str, characters: frozenset[str]) -> str:
    """Return a CSS rule that embeds these characters of the report's font. In a wider font, text would run off."""
    options, file = subset.Options(hinting=False, layout_features=[]), BytesIO()
    options.drop_tables += ["FFTM"]  # which would be dropped anyway, with a warning
    with TTFont(font_path(weight), recalcTimestamp=False) as font:
        subsetter = subset.Subsetter(options)
        subsetter.populate(unicodes=map(ord, characters))
        subsetter.subset(font)
        font.flavor = "woff"
        font.save(file)
    source = f"url(data:font/woff;base64,{b64encode(file.getvalue()).decode()})"
    return f"@font-face{{font-family:{FAMILY};font-weight:{weight.replace('regular', 'normal')};src:{source}}}"


def _lines(text: str, width: float, size: float, attributes: str = 'x="0"') -> list[tuple[str, str]]:
    """Wrap the text, and return each line's SVG attributes and text."""
    lines = wrap(text, width * SIZE / size).splitlines()  # which measures text of the figures' size
    return [(f'{attributes} font-size="{size:g}"', line) for line in lines]


def _stacked(lines: list[tuple[str, str]], top: float) -> list[str]:
    return [
        f'<text {attributes} y="{top + LINE * number:g}">{escape(text, quote=False)}</text>'
        for number, (attributes, text) in enumerate(lines, 1)
    ]
