"""The study file, with a module for each of its parts. docs/study-file.md describes every key."""

from rtbmi.schemas.study.analysis import Analysis, Ancillary, Estimand, Selection
from rtbmi.schemas.study.data import Columns, Data, Database, File, Form, Source
from rtbmi.schemas.study.deliverables import Output, OutputSettings, Refresh, ReportSettings
from rtbmi.schemas.study.document import Heading, Study
from rtbmi.schemas.study.events import Events
from rtbmi.schemas.study.method import DEFAULT_SEED, Method, Mmrm
from rtbmi.schemas.study.responder import Responder
from rtbmi.schemas.study.testing import Hypothesis, Testing

__all__ = [
    "DEFAULT_SEED",
    "Analysis",
    "Ancillary",
    "Columns",
    "Data",
    "Database",
    "Estimand",
    "Events",
    "File",
    "Form",
    "Heading",
    "Hypothesis",
    "Method",
    "Mmrm",
    "Output",
    "OutputSettings",
    "Refresh",
    "ReportSettings",
    "Responder",
    "Selection",
    "Source",
    "Study",
    "Testing",
]
