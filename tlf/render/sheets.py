"""One output is drawn alone, as sheets that lack the page headers and numbers. Start at `Typesetter`.

Sheets depend only on their HTML and paper, so they can be drawn in any process, and cached. The report is then drawn
with blank pages in place of its outputs, which gives the headers, numbers, contents and bookmarks, and `lay_on` puts
each sheet on its page. Sheets have no fonts of their own, and use the report's.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

import pikepdf
from pikepdf import Dictionary, Name
from weasyprint import CSS, HTML

from rtbmi.methods.numerics.progress import Advance
from rtbmi.tlf.model import Paper
from rtbmi.tlf.render import flaws, fonts
from rtbmi.tlf.render.counting import count_painting, counting_layout
from rtbmi.tlf.render.markup import stylesheet
from rtbmi.tlf.render.resources import OwnFilesOnly, Typefaces

EMPTY_MARGINS = "@page { @top-left { content: none } @top-right { content: none } @bottom-right { content: none } }"
USUAL_FONTS = {fonts.FAMILY.encode(), f"{fonts.FAMILY}-Bold".encode()}  # The contents page has both.


@dataclass(frozen=True)
class Glyphs:
    """These are the glyphs that were used of one font, by their numbers in it."""

    font: bytes
    widths: dict[int, int]
    characters: dict[int, str]  # what each stands for, when a reader searches or copies


@dataclass(frozen=True)
class Sheets:
    pdf: bytes
    pages: int
    glyphs: dict[str, Glyphs]  # by the tag under which the sheets ask for the font


class Typesetter:
    """This draws outputs one after another, and loads the style and its fonts once for all of them."""

    def __init__(self, paper: Paper) -> None:
        self.typefaces, self.fetcher = Typefaces(), OwnFilesOnly({})
        self.style = CSS(string=stylesheet(paper) + EMPTY_MARGINS, font_config=self.typefaces, url_fetcher=self.fetcher)

    def draw(self, html: str, advance: Advance) -> Sheets | None:
        """Return an output's sheets, or None if it has a flaw or needs another font. Each page advances twice by 1."""
        with flaws.weasyprints_log() as records, counting_layout(advance):
            page, own_style = self._parsed(html)
            document = page.render(self.typefaces, stylesheets=[self.style, own_style])
            count_painting(document, advance)
            document.fonts = used = _UnembeddedFonts()
            pdf = document.write_pdf()
        has_other_fonts = any(_name_of(font) not in USUAL_FONTS for font in used.values())
        if has_other_fonts or flaws.characters_in(records) or flaws.flaws_in(records):
            return None
        glyphs = {font.hash: Glyphs(_name_of(font), font.widths, font.to_unicode) for font in used.values()}
        return Sheets(pdf, len(document.pages), glyphs)

    def _parsed(self, html: str) -> tuple[HTML, CSS]:
        """Return an output's document, and a stylesheet that stands for its elements' `style` attributes.

        Both steps only save time. The built-in templates write well-formed XML, which has a parser in C. WeasyPrint
        computes one style for all the cells that match the same rules, but a new one for each `style` attribute.
        """
        root, classes = ElementTree.fromstring(html), dict[str, str]()
        for element in root.iterfind(".//*[@style]"):
            name = classes.setdefault(element.attrib.pop("style"), f"style-{len(classes)}")
            element.set("class", f"{element.get('class', '')} {name}")
        page = HTML(string="", url_fetcher=self.fetcher)
        page.etree_element, page.wrapper_element = root, page.wrapper_element.from_html_root(root)
        return page, CSS(string="".join(f".{name} {{ {style} !important }}" for style, name in classes.items()))

    def close(self) -> None:
        self.typefaces.__del__()  # which removes its copies of the fonts


_lasting_typesetter = cache(Typesetter)


def draw_in_worker(paper: Paper, html: str, advance: Advance) -> Sheets | None:
    """Draw with a typesetter that is never closed. This is for a process whose temporary files are removed for it."""
    return _lasting_typesetter(paper).draw(html, advance)


def _name_of(font: Any) -> bytes:
    """Return the font's name, which WeasyPrint writes as /TAG+NAME."""
    return bytes(font.name).partition(b"+")[2]


class _UnembeddedFonts(dict[Any, Any]):
    """This stands in for a document's `fonts`, and empties each font's file where WeasyPrint would cut it down."""

    def __setitem__(self, key: Any, font: Any) -> None:
        font.subset = lambda *_: setattr(font, "file_content", b"")
        super().__setitem__(key, font)


def add_glyphs(font: Any, of_outputs: Sequence[Sheets]) -> None:
    """Tell one of the report's fonts of the glyphs that the sheets use, since a PDF describes only the used ones."""
    for sheets in of_outputs:
        for glyphs in sheets.glyphs.values():
            if glyphs.font == _name_of(font):
                font.widths = glyphs.widths | font.widths
                font.to_unicode = glyphs.characters | font.to_unicode


def lay_on(pdf: pikepdf.Pdf, document: Any, of_outputs: Sequence[Sheets], sources: ExitStack) -> None:
    """Put each output's sheets on its pages in the document's PDF. `sources` must stay open until that is saved."""
    pages = list(pdf.pages)
    report_fonts = {_name_of(font): pages[0].Resources.Font[f"/{font.hash}"] for font in document.fonts.values()}
    for number, sheets in enumerate(of_outputs, 1):
        anchor = f"output-{number}"  # the id that report.html gives it
        first = next(position for position, page in enumerate(document.pages) if anchor in page.anchors)
        source = sources.enter_context(pikepdf.open(BytesIO(sheets.pdf)))
        resources = pdf.copy_foreign(source.pages[0].Resources)  # All its pages share these.
        for tag, glyphs in sheets.glyphs.items():
            resources.Font[f"/{tag}"] = report_fonts[glyphs.font]
        for page, sheet in zip(pages[first : first + sheets.pages], source.pages, strict=True):
            form = pdf.copy_foreign(sheet.Contents)
            form.Type, form.Subtype, form.BBox, form.Resources = Name.XObject, Name.Form, page.MediaBox, resources
            page.Resources = Dictionary({**page.Resources, "/XObject": Dictionary(Sheet=form)})
            page.contents_add(pdf.make_stream(b"/Sheet Do\n"), prepend=True)
