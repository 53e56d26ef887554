"""A report becomes a PDF with WeasyPrint. Start at `render_pdf`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from io import BytesIO

from jinja2 import TemplateError, TemplateNotFound
from weasyprint import CSS, HTML
from weasyprint.urls import FatalURLFetchingError

from rtbmi.methods.numerics.progress import working
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.cells.encoding import detect_encoding
from rtbmi.tlf.model import Figure, Group, Output, Report, TextTable, finding_row, text_column
from rtbmi.tlf.render import flaws
from rtbmi.tlf.render.counting import count_painting, counting_layout
from rtbmi.tlf.render.finishing import VERSION, finished_pdf
from rtbmi.tlf.render.markup import report_html
from rtbmi.tlf.render.press import Press, likely_pages
from rtbmi.tlf.render.resources import OwnFilesOnly, Typefaces
from rtbmi.tlf.render.sheets import Sheets


def _texts(templates: Mapping[str, bytes]) -> dict[str, str]:
    """Return the templates that Jinja can include, as text. Validation refused any page whose encoding is unclear."""
    texts = {}
    for name, content in templates.items():
        if name.lower().endswith((".css", ".html", ".svg")):
            try:
                texts[name] = content.decode(detect_encoding(name, BytesIO(content), None))
            except (InputError, UnicodeError):  # an image, which declares its own encoding
                texts[name] = content.decode("utf-8-sig", "replace")
    return texts


def render_pdf(report: Report, templates: Mapping[str, bytes], press: Press | None = None) -> bytes:
    """Return the report as a PDF, and hand its flaws to `gathering_flaws`.

    A file in `templates` replaces the package's template of the same name. It could make one output's pages depend on
    another's, so such a report is drawn in one piece. Otherwise the `press` draws the outputs one by one.
    """
    texts = _texts(templates)
    sheets = [] if templates else (press or Press()).sheets(report)
    pdf, characters, left_out = _draw(report, templates, texts, {}, sheets)
    findings = [flaws.missing_characters(characters)] if characters else []
    findings += left_out
    if findings:  # only drawing shows them, so a report that lists them is drawn twice
        # A missing character would be a blank, and would spoil the text of the whole PDF for some readers.
        boxes = {ord(character): flaws.BOX for character in characters}
        outputs = _with_findings(report.outputs, findings)
        for position, output in enumerate(outputs):
            if isinstance(output.body, Figure):  # it is encoded in the page, so translating the page would miss it
                outputs[position] = replace(output, body=Figure(output.body.svg.translate(boxes)))
        pdf, _, _ = _draw(replace(report, outputs=outputs), templates, texts, boxes)
    flaws.hand_over(findings)
    return pdf


def _with_findings(outputs: Sequence[Output], findings: Sequence[Finding]) -> list[Output]:
    """Return the outputs with the PDF's own findings at the end of the table of findings, which is added if absent."""
    group = Group("This PDF", [finding_row(finding) for finding in findings])
    for position, output in enumerate(outputs):
        if output.name == "findings" and isinstance(output.body, TextTable):
            longer = replace(output, body=replace(output.body, groups=[*output.body.groups, group]))
            return [*outputs[:position], longer, *outputs[position + 1 :]]
    table = TextTable([*map(text_column, ("Severity", "File", "Place", "Finding"))], [group])
    number = str(1 + sum(output.kind == "Table" for output in outputs))
    last = outputs[-1]
    added = Output("Findings", table, number=number, name="findings", population=last.population, source=last.source)
    return [*outputs, added]


def _notice_style(report: Report) -> list[CSS]:
    """Return a style that puts the report's notice on every page. No template can overrule an important one of ours."""
    if not report.notice:
        return []
    box = f'content: "{report.notice}" !important; font-weight: bold; vertical-align: top; padding-top: 4pt'
    return [CSS(string=f"@page {{ @bottom-left {{ {box} }} }}")]


def _draw(
    report: Report,
    templates: Mapping[str, bytes],
    texts: Mapping[str, str],
    boxes: Mapping[int, str],
    sheets: Sequence[Sheets] = (),
) -> tuple[bytes, list[str], list[Finding]]:
    """Return the PDF, the characters that no font has, and findings of whatever else was left out."""

    def laid_out(pages: int) -> None:
        work.total = max(work.total or 0, 2 * (work.done + pages))
        work.advance(pages)

    # The overview and the contents have pages too. Each page counts again when it is painted.
    pages = bool(report.first_page) + 1 + likely_pages(report)
    typefaces = Typefaces()
    try:
        page = report_html(report, texts, [each.pages for each in sheets]).translate(boxes)
        with (
            flaws.weasyprints_log() as records,
            working("Drawing the report's pages", 2 * pages) as work,
            counting_layout(laid_out),
        ):
            # With no base, WeasyPrint would drop a bare file name before the fetcher saw it.
            html = HTML(string=page, base_url="template:", url_fetcher=OwnFilesOnly(templates))
            document = html.render(font_config=typefaces, pdf_version=VERSION, stylesheets=_notice_style(report))
            work.total = work.done + len(document.pages)
            count_painting(document, work.advance)
            pdf = finished_pdf(document, sheets)
    except (TemplateError, FatalURLFetchingError) as error:
        if not templates:
            raise
        problem = f'There is no template "{error}".' if isinstance(error, TemplateNotFound) else f"{error}."
        remedy = (
            "Correct the template. An image (PNG, JPEG or SVG), a stylesheet or a font goes in the same folder, "
            'and its URL is "template:NAME".'
        )
        raise InputError([Finding(", ".join(templates), flaws.TEMPLATES, problem, remedy)]) from None
    finally:
        typefaces.__del__()  # which removes its copies of the fonts. A command ends without collecting garbage.
    absent_fonts = typefaces.missing_from(document) if templates else ()
    return pdf, flaws.characters_in(records), [*flaws.flaws_in(records), *absent_fonts]
