"""Mean trajectories by last visit observed, with their imputed continuation."""

from collections.abc import Iterator

from rtbmi.tlf.model import Output
from rtbmi.tlf.results.section import Section


def trajectories_figure(section: Section) -> Iterator[Output]:
    yield from ()
