"""These are the parts of a Word file that python-docx has no interface for, and the styles that the plan uses."""

from typing import Any

from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor
from docx.text.paragraph import Paragraph

from rtbmi.tlf.render.fonts import SIZE

FONT = "Times New Roman"  # Columns are measured in STIX, which has its widths.

# Each style has its size, whether it is bold, and the space before and after it, all in points.
STYLES = {
    "Normal": (11, False, 0, 7),
    "Title": (22, True, 0, 8),
    "Subtitle": (14, False, 0, 18),
    "Heading 1": (14, True, 16, 6),
    "Heading 2": (11.5, True, 10, 3),
    "Caption": (10.5, True, 8, 4),
    "Header": (9, False, 0, 0),
    "Footer": (9, False, 0, 0),
    "TOC Heading": (14, True, 0, 6),
    "toc 1": (10.5, True, 5, 1),
    "toc 2": (10, False, 0, 1),
    "Output Subtitle": (10, False, 0, 3),
    "Table Text": (SIZE, False, 0.5, 0.5),
    "Table Number": (SIZE, False, 0.5, 0.5),
    "Table Heading": (SIZE, True, 2, 1),
    "Table Note": (9, False, 2, 0),
    "Figure Placeholder": (10, False, 8, 16),
}
KEPT_WITH_NEXT = ("Heading 1", "Heading 2", "Caption", "Output Subtitle", "Table Heading")


def element(tag: str, *children: Any, **attributes: object) -> Any:
    """Return an element of WordprocessingML. Its tag and its attributes are given without the prefix "w:"."""
    made = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    made.extend(children)
    return made


def define_styles(document: Document) -> None:
    """Set every style in black Times, so that a sponsor's template can restyle the text by those names."""
    styles: Any = document.styles
    for name, (size, is_bold, before, after) in STYLES.items():
        if name not in styles:
            added = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH, builtin=name.startswith("toc"))
            added.base_style = styles["Normal"]
        style = styles[name]
        for themed in style.element.xpath("w:rPr | w:pPr/w:pBdr | w:pPr/w:tabs"):
            themed.getparent().remove(themed)
        font, spacing = style.font, style.paragraph_format
        font.name, font.size, font.bold, font.color.rgb = FONT, Pt(size), is_bold, RGBColor(0, 0, 0)
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1.0
        spacing.keep_with_next = name in KEPT_WITH_NEXT
    for name in ("Table Number", "Figure Placeholder", "Footer"):
        styles[name].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.CENTER
    entry = styles["toc 2"].paragraph_format
    entry.left_indent, entry.first_line_indent, entry.right_indent = Pt(28), Pt(-14), Pt(24)


def add_field(paragraph: Paragraph, code: str) -> None:
    """Add a field with no result yet, such as a page number, which only a word processor can work out."""
    instruction = element("instrText")
    instruction.text = code
    begin, separate, end = (element("fldChar", fldCharType=kind) for kind in ("begin", "separate", "end"))
    paragraph._p.extend(element("r", child) for child in (begin, instruction, separate, end))


def bookmark_name(number: int) -> str:
    return f"_Toc{number:09}"


def add_bookmark(paragraph: Paragraph, number: int) -> None:
    paragraph.runs[0]._r.addprevious(element("bookmarkStart", id=number, name=bookmark_name(number)))
    paragraph._p.append(element("bookmarkEnd", id=number))


def link_to_bookmark(paragraph: Paragraph, number: int) -> None:
    """Make all that the paragraph has so far a link."""
    paragraph._p.append(element("hyperlink", *(run._r for run in paragraph.runs), anchor=bookmark_name(number)))


def rules(tag: str, *sides: str) -> Any:
    """Return the borders of a table or of a cell, as thin lines on these sides."""
    return element(tag, *(element(side, val="single", sz=6, space=0, color="000000") for side in sides))
