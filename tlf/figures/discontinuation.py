"""Time to discontinuation, by arm."""

from collections.abc import Iterator, Sequence

from rtbmi.tlf.model import Output
from rtbmi.tlf.results.section import Section


def discontinuation_figure(sections: Sequence[Section]) -> Iterator[Output]:
    yield from ()
