"""A report to HTML with Jinja, and to PDF with WeasyPrint."""

from importlib.resources import files
from typing import Any

from jinja2 import FileSystemLoader, StrictUndefined
from jinja2.sandbox import SandboxedEnvironment
from weasyprint import HTML
from weasyprint.urls import FatalURLFetchingError, URLFetcher, URLFetcherResponse

from rtbmi.tlf import fonts, layout
from rtbmi.tlf.report import Report

PAGE_WIDTH = 72 * (11 - 2 * 0.8)  # points between the margins that report.css sets


class FontsOnly(URLFetcher):  # type: ignore[misc]
    """Rendering reads the report's own fonts and what its HTML holds, and nothing else on disk or on the network."""

    def fetch(self, url: str, headers: Any = None) -> Any:
        scheme, _, weight = url.partition(":")
        if scheme == "data":
            return super().fetch(url)
        if scheme != "font" or weight not in fonts.FILES:
            raise FatalURLFetchingError(f"A report may not fetch {url}")
        return URLFetcherResponse(url, fonts.font_path(weight).read_bytes())


def render_html(report: Report) -> str:
    templates = SandboxedEnvironment(
        loader=FileSystemLoader(str(files("rtbmi.templates"))),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html").render(
        report=report, fonts=fonts, panels=lambda table: layout.lay_out(table, PAGE_WIDTH)
    )


def render_pdf(report: Report) -> bytes:
    pdf: bytes = HTML(string=render_html(report), url_fetcher=FontsOnly()).write_pdf(pdf_version="1.7")
    return pdf
