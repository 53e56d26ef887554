"""This package declares the study file, with a module for each part. docs/study-file.md describes every key."""

from rtbmi.schemas.study.analysis import Analysis, Ancillary, Estimand, Selection
from rtbmi.schemas.study.data import Columns, Data, Database, File, Form, Source
from rtbmi.schemas.study.document import (
    ExportSettings,
    Heading,
    Hypothesis,
    MonitoringSettings,
    OutputSettings,
    Refresh,
    ReportSettings,
    Study,
    Testing,
)
from rtbmi.schemas.study.events import Events
from rtbmi.schemas.study.method import DEFAULT_SEED, Method

__all__ = [
    "DEFAULT_SEED",
    "Analysis",
    "Ancillary",
    "Columns",
    "Data",
    "Database",
    "Estimand",
    "Events",
    "ExportSettings",
    "File",
    "Form",
    "Heading",
    "Hypothesis",
    "Method",
    "MonitoringSettings",
    "OutputSettings",
    "Refresh",
    "ReportSettings",
    "Selection",
    "Source",
    "Study",
    "Testing",
]
