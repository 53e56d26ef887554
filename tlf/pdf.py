"""A report to HTML with Jinja, and to PDF with WeasyPrint."""

from collections.abc import Mapping
from importlib.resources import files
from mimetypes import guess_type
from typing import Any

from jinja2 import ChoiceLoader, DictLoader, FileSystemLoader, StrictUndefined, TemplateError
from jinja2.sandbox import SandboxedEnvironment
from weasyprint import HTML
from weasyprint.urls import FatalURLFetchingError, URLFetcher, URLFetcherResponse

from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import printable
from rtbmi.tlf import fonts, layout
from rtbmi.tlf.report import Report


class OwnFilesOnly(URLFetcher):  # type: ignore[misc]
    """Rendering reads the report's fonts, figures and templates, and nothing else on disk or on the network."""

    def __init__(self, templates: Mapping[str, bytes]) -> None:
        super().__init__()
        self.templates = templates

    def fetch(self, url: str, headers: Any = None) -> Any:
        scheme, _, name = url.partition(":")
        if scheme == "data":
            return super().fetch(url)
        if scheme == "font" and name in fonts.FILES:
            return URLFetcherResponse(url, fonts.font_path(name).read_bytes())
        if scheme == "template" and name in self.templates:
            return URLFetcherResponse(url, self.templates[name], {"Content-Type": guess_type(name)[0]})
        raise FatalURLFetchingError(f"A report may not fetch {url}")


def render_html(report: Report, templates: Mapping[str, bytes]) -> str:
    own = {name: content.decode("utf-8-sig", "replace") for name, content in templates.items()}
    environment = SandboxedEnvironment(
        loader=ChoiceLoader([DictLoader(own), FileSystemLoader(str(files("rtbmi.templates")))]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shorten"] = fonts.shorten
    html = environment.get_template("report.html").render(
        report=report,
        font={"family": fonts.FAMILY, "size": fonts.SIZE},
        panels=lambda table: layout.lay_out(table, report.paper.text_width),
    )
    return printable(html.replace("\r", ""))


def render_pdf(report: Report, templates: Mapping[str, bytes]) -> bytes:
    """A file in `templates` replaces the package's of the same name."""
    try:
        html = HTML(string=render_html(report, templates), url_fetcher=OwnFilesOnly(templates))
        pdf: bytes = html.write_pdf(pdf_version="1.7")
    except (TemplateError, FatalURLFetchingError) as error:
        if not templates:
            raise
        remedy = 'Correct the template. An image goes in the same folder, and its URL is "template:NAME".'
        raise InputError([Finding(", ".join(templates), "key report.templates", f"{error}.", remedy)]) from None
    return pdf
