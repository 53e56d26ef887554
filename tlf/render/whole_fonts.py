"""Fonts embedded whole, as FDA's PDF specification asks, and not cut down to the glyphs that a report uses.

WeasyPrint's own `full_fonts` will not do. It embeds a collection such as Noto CJK as it is, which is no valid font in
a PDF, and it forgets which characters a shaped glyph stood for, which spoils searching. So we replace just its cutting.
"""

from functools import partial
from io import BytesIO
from typing import Any

import pikepdf
from fontTools.ttLib import TTFont

FONT_FILES = {"/FontFile2", "/FontFile3"}  # TrueType and OpenType


class WholeFonts(dict[Any, Any]):
    """Stands in for a document's `fonts`, which painting fills."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()  # in the PDF, of those that were kept whole

    def __setitem__(self, key: Any, font: Any) -> None:
        if "fvar" not in font.tables:  # making a whole variable font static can take minutes
            font.subset = partial(self._keep_whole, font)
        super().__setitem__(key, font)

    def _keep_whole(self, font: Any, *_: object) -> None:
        if font.file_content.startswith(b"ttcf"):
            face = BytesIO()
            TTFont(BytesIO(font.file_content), fontNumber=font.index, recalcTimestamp=False).save(face)
            font.file_content, font.index = face.getvalue(), 0
        self.names.add(font.hash)

    def mark_as_whole(self, pdf: pikepdf.Pdf) -> None:
        """A name such as ABCDEF+STIXGeneral tells a reader that the font is a subset, so its tag goes."""
        for name, font in fonts_of(pdf).items():
            if name.removeprefix("/") in self.names:
                (glyphs,) = font.DescendantFonts
                untagged = pikepdf.Object.parse(b"/" + font.BaseFont.unparse().partition(b"+")[2])
                font.BaseFont = glyphs.BaseFont = glyphs.FontDescriptor.FontName = untagged


def fonts_of(pdf: pikepdf.Pdf) -> pikepdf.Object:
    """All pages share them."""
    return pdf.pages[0].Resources.Font


def share_font_files(pdf: pikepdf.Pdf) -> dict[bytes, pikepdf.Object]:
    """WeasyPrint embeds a file again for each style that it stands in for. Gives those that remain, by content."""
    files: dict[bytes, pikepdf.Object] = {}
    for _, font in sorted(fonts_of(pdf).items()):
        for glyphs in font.get("/DescendantFonts", ()):
            descriptor = glyphs.FontDescriptor
            for key in descriptor.keys() & FONT_FILES:
                descriptor[key] = files.setdefault(descriptor[key].read_bytes(), descriptor[key])
    return files
