"""One line of the first page names the run, and is written in when the run is sealed.

A report is drawn before its run has a name, and later runs take it from the cache. So the PDF keeps a slot of a fixed
number of bytes, which sealing fills. No offset in the file moves, and the PDF is not parsed again.
"""

from datetime import datetime

SLOT_BYTES = 160


def slot(text: str) -> bytes:
    """Return the PDF instruction that shows `text`, which must be ASCII with no brackets or backslashes."""
    return f"\n({text}) Tj".ljust(SLOT_BYTES).encode("ascii") + b"% the run\n"


UNFILLED = slot("Not part of a run folder")


def with_run(pdf: bytes, name: str, started: datetime) -> bytes:
    """Return the PDF with the run's name and start, in UTC, in its slot. One without a first page stays as it is."""
    return pdf.replace(UNFILLED, slot(f"{name}, started {started:%Y-%m-%d %H:%M} UTC"), 1)
