"""Matplotlib is set up here to draw the report's figures as black and white vectors, with text that stays text."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import StringIO
from itertools import cycle
from threading import Lock
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from rtbmi.tlf.figures.picture import picture_of
from rtbmi.tlf.model import Figure
from rtbmi.tlf.render.fonts import FAMILY, NOTE_SIZE, SIZE, text_width

WIDTH, HEIGHT = 9.3, 4.4  # inches: fits Letter and A4 unscaled, so text keeps its size
WIDTH_IN_POINTS = 72 * WIDTH
ROOM, NOTE_LINE = 382, 11.5  # points: what a page of A4 has for a figure and its footnotes, and a line of those

STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": SIZE,
    "axes.unicode_minus": False,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.w_pad": 0.12,  # the PDF sets text a little wider than matplotlib measures it
    "figure.labelsize": SIZE,
    "font.family": FAMILY,
    "font.size": SIZE,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "svg.fonttype": "none",
    "svg.hashsalt": "rtbmi",
    "text.parse_math": False,
}

_ONE_AT_A_TIME = Lock()  # matplotlib's settings are global


@contextmanager
def drawing(height: float = HEIGHT) -> Iterator[Canvas]:
    """Yield an empty figure of that height in inches, with the report's style in force until the block ends."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with _ONE_AT_A_TIME, matplotlib.rc_context(defaults | STYLE), warnings.catch_warnings():
        # The PDF and the picture each find a font for other scripts, and the PDF reports what no font has.
        warnings.filterwarnings("ignore", "(Glyph .* missing|Matplotlib currently does not support)")
        yield Canvas(figsize=(WIDTH, height), layout="constrained")


def height_above(notes: Sequence[str], height: float = HEIGHT) -> float:
    """Return a figure's height in inches, which is less than `height` if the footnotes would not fit on its page."""
    lines = sum(1 + int(text_width(note, NOTE_SIZE) / WIDTH_IN_POINTS) for note in notes)
    return min(height, max(3.0, (ROOM - NOTE_LINE * lines) / 72))


def as_figure(canvas: Canvas) -> Figure:
    svg = StringIO()
    # This lays the figure out as it draws it. `savefig` would go through all of it twice.
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    FigureCanvasSVG(canvas).print_svg(svg, metadata=no_metadata)  # type: ignore[no-untyped-call]
    return Figure(svg.getvalue()[svg.getvalue().index("<svg") :], picture_of(canvas))


def ratio_axis(axes: Any, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with plain numbers. Call it after drawing, since the ticks depend on the range."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axes.autoscale_view()
    lowest, highest = sorted(axis.get_view_interval())
    ticks = _ratio_ticks(lowest, highest)
    axis.set_ticks(ticks, [f"{tick:.10g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def _ratio_ticks(lowest: float, highest: float) -> list[float]:
    """Return round ticks. As the range widens they are evenly spaced, then at 1, 2 and 5, then powers of ten."""
    decades = np.log10(highest) - np.log10(lowest)
    powers = 10.0 ** np.arange(np.floor(np.log10(lowest)), np.ceil(np.log10(highest)))
    ticks: Any
    if decades < 0.8:
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(lowest, highest)
    elif decades < 2.5:
        ticks = np.outer(powers, [1, 2, 5]).ravel()
    else:
        ticks = powers[np.round(np.log10(powers)) % np.ceil(decades / 6) == 0]
    return [float(tick) for tick in ticks if lowest <= tick <= highest]


def series_styles() -> Iterator[dict[str, Any]]:
    """Yield a style for each series. They differ in marker, fill and dash, so that they can be told apart in grey."""
    for marker, fill, dashes in zip(
        cycle("os^Dvp*"), cycle(["white", "black"]), cycle(["--", "-", ":", "-.", (0, (7, 2))])
    ):
        yield {"marker": marker, "markerfacecolor": fill, "linestyle": dashes, "color": "black", "markersize": 5}
