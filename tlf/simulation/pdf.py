"""The PDF of a simulation's outputs."""

from collections.abc import Sequence
from dataclasses import replace

from rtbmi.tlf.model import PAPERS, Output, Report
from rtbmi.tlf.numbering import number_the_rest
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.text.headings import source_line


def simulation_pdf(header: str, outputs: Sequence[Output], trials: int, source: str) -> bytes:
    population = f"{trials:,} simulated trials"
    outputs = [replace(output, population=population, source=source_line(source)) for output in outputs]
    return render_pdf(Report(header, PAPERS["letter"], number_the_rest(outputs)), {})
