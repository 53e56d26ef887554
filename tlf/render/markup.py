"""A report, or one of its outputs, becomes HTML with Jinja."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files

from jinja2 import ChoiceLoader, DictLoader, FileSystemLoader, StrictUndefined
from jinja2.sandbox import SandboxedEnvironment

from rtbmi.schemas.spelling import printable
from rtbmi.tlf.model import Output, Paper, Report
from rtbmi.tlf.render import fonts, layout


def report_html(report: Report, own: Mapping[str, str], blank_pages: Sequence[int] = ()) -> str:
    """Return the report, with the sponsor's `own` templates. With `blank_pages`, each output is only so many pages."""
    return _filled(_environment(own), "report.html", report, blank_pages=blank_pages)


def output_html(output: Output, paper: Paper) -> str:
    """Return one output by the built-in templates, with no stylesheet."""
    return _filled(_built_in(), "output-alone.html", Report("", paper, [output]), output=output)


def stylesheet(paper: Paper) -> str:
    return _filled(_built_in(), "report.css", Report("", paper, []))


def _filled(environment: SandboxedEnvironment, template: str, report: Report, **values: object) -> str:
    html = environment.get_template(template).render(
        report=report,
        font={"family": fonts.FAMILY, "size": fonts.SIZE},
        panels=lambda table: layout.lay_out(table, report.paper.text_width),
        **values,
    )
    return printable(html.replace("\r", ""))


def _environment(own: Mapping[str, str]) -> SandboxedEnvironment:
    environment = SandboxedEnvironment(
        loader=ChoiceLoader([DictLoader(own), FileSystemLoader(str(files("rtbmi.templates")))]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shorten"] = fonts.shorten
    return environment


@cache  # An environment compiles each template once.
def _built_in() -> SandboxedEnvironment:
    return _environment({})
