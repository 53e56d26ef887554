"""SAS transport files (XPT 5 and 8) and sas7bdat."""

from typing import Any

import pyreadstat

from rtbmi.sources.table import Contents


def read_xpt(name: str, stream: Any) -> Contents:
    frame, meta = pyreadstat.read_xport(stream)
    return Contents(meta.column_names, [frame], meta.column_names_to_labels)


def read_sas7bdat(name: str, stream: Any) -> Contents:
    frame, meta = pyreadstat.read_sas7bdat(stream)
    return Contents(meta.column_names, [frame], meta.column_names_to_labels)
