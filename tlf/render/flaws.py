"""What a PDF lacks is reported as findings. WeasyPrint leaves out what it cannot draw, and says so only in its log."""

import logging
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from rtbmi.schemas.findings import Finding, quoted

BOX = "□"  # stands for a character that no font has
PDF = "report.pdf"
TEMPLATES = "key report.templates"

_gathered: ContextVar[list[Finding] | None] = ContextVar("gathered", default=None)


@contextmanager
def gathering_flaws() -> Iterator[list[Finding]]:
    """Yield a list that gains the findings of each PDF that is made within the block."""
    findings: list[Finding] = []
    token = _gathered.set(findings)
    try:
        yield findings
    finally:
        _gathered.reset(token)


def hand_over(findings: Iterable[Finding]) -> None:
    """Add the findings to the list of `gathering_flaws`, if one is open."""
    if (gathered := _gathered.get()) is not None:
        gathered.extend(findings)


@contextmanager
def weasyprints_log() -> Iterator[list[logging.LogRecord]]:
    """Yield a list that takes this thread's warnings out of the log, from which they could reach Prefect's server."""
    records, thread, logger = [], threading.get_ident(), logging.getLogger("weasyprint")

    def take(record: logging.LogRecord) -> bool:
        ours = threading.get_ident() == thread and record.levelno >= logging.WARNING
        if ours:
            records.append(record)
        return not ours

    logger.disabled = False  # a program's own logging setup must not hide a flaw
    logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
    logger.addFilter(take)
    try:
        yield records
    finally:
        logger.removeFilter(take)


def characters_in(records: Sequence[logging.LogRecord]) -> list[str]:
    """Return the characters that no font has. A space is never among them, since it is a blank in any font."""
    characters = {str(_values(record)[0]) for record in records if str(record.msg).startswith(".notdef glyph")}
    return sorted(characters - {" "})


def flaws_in(records: Sequence[logging.LogRecord]) -> list[Finding]:
    """Return a finding for each flaw in the log, other than missing characters."""
    ignored_styles, findings = [], []
    for record in records:
        message, values = str(record.msg), _values(record)
        if message.startswith(("Failed to load image", "Failed to render SVG image")):
            remedy = "Put a sound PNG, JPEG or SVG file of that name in the templates folder, with no links in it."
            findings.append(flaw(f"The image {_named(values[0])} cannot be read, so the report lacks it.", remedy))
        elif message.startswith("Failed to load stylesheet"):
            remedy = "Put a CSS file of that name in the templates folder."
            findings.append(flaw(f"The stylesheet {_named(values[0])} cannot be read, so it is not used.", remedy))
        elif message.startswith("Font-face"):
            remedy = 'Put a sound TTF, OTF or WOFF file in the templates folder, and give "template:NAME" as its URL.'
            findings.append(flaw(f'The font "{values[0]}" cannot be loaded, so another stands in for it.', remedy))
        elif message.startswith("@import rule"):  # extra.css never comes first, as CSS requires of one
            problem = f"The stylesheet in @import {str(values[0]).strip()} is not used, since other rules precede it."
            findings.append(flaw(problem, 'Write {% include "NAME" %} instead.'))
        elif record.levelno >= logging.ERROR or message.startswith("Parse error"):
            findings.append(flaw(f"Part of a template is left out. {_short(record)}.", "Correct the template."))
        elif "css" in Path(record.pathname).parts[-3:]:  # its other warnings are of its own workings
            ignored_styles.append(_short(record))
    if ignored_styles:
        problem = f"Some styles have no effect: {quoted(dict.fromkeys(ignored_styles), 3)}."
        findings.append(Finding(PDF, TEMPLATES, problem, "Correct them, or remove them.", "note"))
    return list(dict.fromkeys(findings))


def flaw(problem: str, remedy: str) -> Finding:
    """Return a warning about the sponsor's templates."""
    return Finding(PDF, TEMPLATES, problem, remedy, "warning")


def missing_characters(characters: Sequence[str]) -> Finding:
    code_points = ", ".join(f"U+{ord(character):04X} {character}" for character in characters[:20])
    more = f" and {len(characters) - 20} more" if len(characters) > 20 else ""
    problem = f"No installed font has these characters, so the report has {BOX} for each: {code_points}{more}."
    remedy = "Install a font that has them (on Debian, fonts-noto-cjk or fonts-noto-core), and run again."
    return Finding(PDF, "", problem, remedy, "warning")


def _values(record: logging.LogRecord) -> tuple[object, ...]:
    return record.args if isinstance(record.args, tuple) else ()


def _named(url: object) -> str:
    return "that is embedded in the page" if str(url).startswith("data:") else f'"{str(url).removeprefix("template:")}"'


def _short(record: logging.LogRecord) -> str:
    """Return the message without its line number, which counts in the joined stylesheets and would mislead."""
    return re.sub(r" at \d+:\d+", "", record.getMessage())[:200].rstrip(".")
