"""The names by which users and files refer to outputs."""

import re
from dataclasses import dataclass

# As keys of [report.outputs].
OUTPUT_NAMES = (
    *("changes", "summary", "forest-figure", "events", "responder", "tipping", "tipping-figure"),
    *("missing", "patterns", "observed", "primary", "visits", "change-figure", "distribution-figure"),
    *("distributions", "monte-carlo", "listing", "methods", "accounting", "findings"),
)

# The imputed datasets' own columns, with their labels.
EXPORT_LABELS = {
    "STUDYID": "Study Identifier",
    "USUBJID": "Unique Subject Identifier",
    "TRTP": "Planned Treatment",
    "IMPNUM": "Imputation Number",
    "PARAMCD": "Parameter Code",
    "PARAM": "Parameter",
    "AVISIT": "Analysis Visit",
    "AVISITN": "Analysis Visit (N)",
    "AVAL": "Analysis Value",
    "BASE": "Baseline Value",
    "CHG": "Change from Baseline",
    "DTYPE": "Derivation Type",
}


@dataclass(frozen=True)
class Change:
    """One difference between two runs."""

    kind: str  # such as "Values changed"
    what: str
    before: str = ""
    after: str = ""


@dataclass(frozen=True)
class Changes:
    since: str  # the earlier run's folder
    items: tuple[Change, ...]


def file_name(text: str) -> str:
    """Safe in a path on any system. Different texts can give the same name, so callers add a number."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("._-")[:60] or "unnamed"
