"""The plan is plain data, as the report is, so that its renderer need know nothing of statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

from rtbmi.tlf.model import Output, Paper


@dataclass(frozen=True)
class Picture:
    png: bytes
    width: float  # inches
    caption: str


@dataclass(frozen=True)
class Chapter:
    heading: str
    items: Sequence[str | Output | Picture]  # A string is a paragraph, and each output is a table.
    level: int = 1
    names_methods: bool = False  # Each paragraph begins with the name of a method.
    shells: Sequence[Output] = ()  # These follow the items, in landscape, each under a heading of its own.


@dataclass(frozen=True)
class PlanDocument:
    title: str
    study: str  # This stands under the title, and at the top of each page.
    paper: Paper
    chapters: Sequence[Chapter]
