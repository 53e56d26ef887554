"""Laid-out pages become a file that follows FDA's PDF specification, as far as docs/report.md says."""

import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from io import BytesIO
from typing import Any

import pikepdf
from fontTools.ttLib import TTFont
from pikepdf import Dictionary, Name

from rtbmi.tlf.render import fonts, run_line
from rtbmi.tlf.render.sheets import Sheets, add_glyphs, lay_on

VERSION = "1.7"
FONT_FILES = {"/FontFile2", "/FontFile3"}  # TrueType and OpenType
POINTS_PER_PIXEL = 0.75  # WeasyPrint measures in CSS pixels
RUN_ANCHOR = "run-line"  # the id of the empty element of first-page.html that the run's name is written into
RUN_SIZE, RUN_BASELINE = 10, 8.5  # points: that line's type size, and its baseline below the top of the element
ASCII = range(32, 127)


class _WholeFonts(dict[Any, Any]):
    """This stands in for a document's `fonts`, and keeps each font whole, as FDA's PDF specification asks.

    WeasyPrint's own `full_fonts` will not do. It embeds a collection such as Noto CJK as it is, which is no valid font
    in a PDF, and it forgets which characters a shaped glyph stood for, which spoils searching. So only the step that
    cuts a font down is replaced.
    """

    def __init__(self, sheets: Sequence[Sheets]) -> None:
        super().__init__()
        self.sheets = sheets
        self.names: set[str] = set()  # the PDF's names for the fonts that were kept whole

    def __setitem__(self, key: Any, font: Any) -> None:
        if "fvar" not in font.tables:  # making a whole variable font static can take minutes
            font.subset = partial(self._keep_whole, font)
        add_glyphs(font, self.sheets)
        super().__setitem__(key, font)

    def _keep_whole(self, font: Any, *_: object) -> None:
        if font.file_content.startswith(b"ttcf"):
            face = BytesIO()
            TTFont(BytesIO(font.file_content), fontNumber=font.index, recalcTimestamp=False).save(face)
            font.file_content, font.index = face.getvalue(), 0
        self.names.add(font.hash)

    def mark_as_whole(self, pdf: pikepdf.Pdf) -> None:
        """Remove the tag from names such as ABCDEF+STIXGeneral, since it tells a reader that the font is a subset."""
        for name, font in _fonts_of(pdf).items():
            if name.removeprefix("/") in self.names:
                (glyphs,) = font.DescendantFonts
                untagged = pikepdf.Object.parse(b"/" + font.BaseFont.unparse().partition(b"+")[2])
                font.BaseFont = glyphs.BaseFont = glyphs.FontDescriptor.FontName = untagged


def _fonts_of(pdf: pikepdf.Pdf) -> pikepdf.Object:
    """Return the dictionary of fonts that all pages share."""
    return pdf.pages[0].Resources.Font


def _share_font_files(pdf: pikepdf.Pdf) -> dict[bytes, pikepdf.Object]:
    """Keep one copy of each font file, and return those by content. WeasyPrint embeds one for each style it serves."""
    files: dict[bytes, pikepdf.Object] = {}
    for _, font in sorted(_fonts_of(pdf).items()):
        for glyphs in font.get("/DescendantFonts", ()):
            descriptor = glyphs.FontDescriptor
            for key in descriptor.keys() & FONT_FILES:
                descriptor[key] = files.setdefault(descriptor[key].read_bytes(), descriptor[key])
    return files


def finished_pdf(document: Any, sheets: Sequence[Sheets]) -> bytes:
    """Return the PDF, with whole fonts, the bookmarks panel open, a slot for the run's name, and fast web view.

    The outputs' `sheets`, if there are any, go on the blank pages that the document has for them.
    """
    document.fonts = whole_fonts = _WholeFonts(sheets)
    with pikepdf.open(BytesIO(document.write_pdf(pdf_version=VERSION))) as pdf, ExitStack() as sources:
        whole_fonts.mark_as_whole(pdf)
        font_files = _share_font_files(pdf)
        for page, laid_out in zip(pdf.pages, document.pages, strict=True):
            if RUN_ANCHOR in laid_out.anchors:
                left, top, *_ = laid_out.anchors[RUN_ANCHOR]
                baseline = POINTS_PER_PIXEL * (laid_out.height - top) - RUN_BASELINE
                _fonts_of(pdf).RunLine = _plain_font(pdf, font_files)
                page.contents_add(pdf.make_stream(b"q\n"), prepend=True)  # the page's drawing changes the coordinates
                start = f"\nQ BT /RunLine {RUN_SIZE} Tf {POINTS_PER_PIXEL * left:.2f} {baseline:.2f} Td".encode()
                page.contents_add(pdf.make_stream(start + run_line.UNFILLED + b"ET\n"))
                break
        lay_on(pdf, document, sheets, sources)
        pdf.Root.PageMode = Name.UseOutlines if "/Outlines" in pdf.Root else Name.UseNone
        file = BytesIO()
        # WeasyPrint's streams stay compressed. The slot must not be, or sealing could not find it.
        as_they_are = pikepdf.StreamDecodeLevel.none
        pdf.save(file, linearize=True, deterministic_id=True, compress_streams=False, stream_decode_level=as_they_are)
    return file.getvalue()


def _plain_font(pdf: pikepdf.Pdf, font_files: Mapping[bytes, pikepdf.Object]) -> pikepdf.Object:
    """Return the report's typeface with ASCII as its codes, so that text can be written without a table of glyphs."""
    content = fonts.font_path("regular").read_bytes()
    file = font_files.get(content)
    if file is None:  # the sponsor's styles use another typeface throughout
        file = pdf.make_stream(zlib.compress(content), Filter=Name.FlateDecode, Length1=len(content))
    name = Name(f"/{fonts.FAMILY}")
    descriptor = Dictionary(
        Type=Name.FontDescriptor,
        FontName=name,
        FontFile2=file,
        Flags=32,  # its letters are Latin
        # The format requires these measures, which a reader uses only for a font that is not embedded.
        FontBBox=[0, -250, 1000, 750],
        Ascent=750,
        Descent=-250,
        CapHeight=660,
        ItalicAngle=0,
        StemV=80,
    )
    font = Dictionary(
        Type=Name.Font,
        Subtype=Name.TrueType,
        BaseFont=name,
        Encoding=Name.WinAnsiEncoding,
        FirstChar=ASCII[0],
        LastChar=ASCII[-1],
        Widths=[round(fonts.text_width(chr(code), size=1000)) for code in ASCII],
        FontDescriptor=pdf.make_indirect(descriptor),
    )
    return pdf.make_indirect(font)
