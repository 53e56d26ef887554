"""A study's files without its PDF, and the checks of ars.json that need the data, the report or the schema."""

import json
import re
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
from jsonschema import Draft7Validator

import ars_reader
from ars_reader import by_id, categories, joined, meets
from rtbmi.api import run_analyses
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.deliverables import deliverables
from rtbmi.tlf.model import Report, TextTable
from shared import SHARED


@dataclass
class Run:
    files: dict
    event: dict
    report: Report
    prepared: dict

    def analyses(self, **wanted):
        """Those in these categories."""
        return [each for each in self.event["analyses"] if wanted.items() <= categories(self.event, each).items()]

    def entry(self, entry_id):
        return next(each for each in ars_reader.objects(self.event) if each.get("id") == entry_id)


def checked_run(keys, bds=None, adsl=None):
    """ars.json has passed the checker."""
    file = load_study(keys)
    tables = read_data(file, bds, adsl).tables
    validated = validate_study(file, tables)
    results = run_analyses(file, validated.plans)
    with patch("rtbmi.tlf.deliverables.render_pdf", return_value=b"") as render_pdf:
        files = deliverables(file.study, validated.prepared, results, tables.names, file.templates, None)
    return Run(files, ars_reader.check(files), render_pdf.call_args.args[0], validated.prepared)


def schema_errors(event):
    schema = json.loads((SHARED / "reference" / "ars.schema.json").read_bytes())
    return [error.message for error in Draft7Validator(schema).iter_errors(event)]


def _admitted(entry):
    """How many more its description says that it selects than are analysed."""
    found = re.search(r"select (\d+) more", entry["description"])
    return int(found[1]) if found else 0


def assert_selects_what_was_analysed(run, datasets, subject="USUBJID"):
    """The where-clauses, applied to the source data, give each trial's subjects, arms, levels and values."""
    entries = by_id(each for key in ("analysisSets", "dataSubsets", "analysisGroupings") for each in run.event[key])
    rows_of = {name: joined(datasets, name, subject) for name in {each["dataset"] for each in run.event["analyses"]}}
    checked = set()
    for analysis in run.event["analyses"]:
        cells, rows = categories(run.event, analysis), rows_of[analysis["dataset"]]
        groupings = [entries[used["groupingId"]] for used in analysis["orderedGroupings"]]
        groupings = [each for each in groupings if (cells["analysis"], each["id"]) not in checked]
        checked |= {(cells["analysis"], each["id"]) for each in groupings}
        if not groupings:
            continue
        trial, analysis_set = run.prepared[cells["analysis"]].trial, entries[analysis["analysisSetId"]]
        members = set(rows["subject"][meets(analysis_set, rows)])
        assert members >= set(trial.subjects)
        assert len(members) - len(trial.subjects) == _admitted(analysis_set)

        rows, subset = rows[rows["subject"].isin(trial.subjects)], entries[analysis["dataSubsetId"]]
        observed = rows[meets(subset, rows)]
        assert len(observed) - np.isfinite(trial.outcome).sum() == _admitted(subset)
        for grouping in groupings:
            for group in grouping["groups"]:
                if grouping["label"] == "visit" and group["label"] in trial.visits:
                    at_visit = observed[meets(group, observed)]
                    values = at_visit[f"{analysis['dataset']}.{analysis['variable']}"].astype(float)
                    _assert_has_values(trial, group["label"], set(zip(at_visit["subject"], values, strict=True)))
                elif (expected := _subjects_of(trial, grouping, group, cells)) is not None:
                    assert set(rows["subject"][meets(group, rows)]) == set(np.array(trial.subjects)[expected])


def _assert_has_values(trial, visit, selected):
    values = zip(trial.subjects, trial.outcome[:, trial.visits.index(visit)], strict=True)
    assert selected >= {(subject, value) for subject, value in values if np.isfinite(value)}


def _subjects_of(trial, grouping, group, cells):
    """For an arm, a comparison with the reference or a level."""
    arm_of = np.array(trial.arms)[trial.arm]
    if grouping["label"] == "level":
        return next(term for term in trial.subgroups if term.name == cells["subgroup"]).as_recorded == group["label"]
    if grouping["label"] not in ("arm", "shifted") or group["label"] not in trial.arms:
        return None
    is_compared = grouping["name"].startswith("Comparison")
    return (arm_of == group["label"]) | (is_compared & (trial.arm == trial.reference))


def assert_formatted_values_are_printed(run):
    """Each is in a table that the list of contents links it to."""
    printed = {}
    for entry, output in zip(run.event["outputs"], run.report.outputs, strict=True):
        if isinstance(output.body, TextTable):
            groups = output.body.groups
            text = " ".join([*(g.heading for g in groups), *(cell for g in groups for row in g.rows for cell in row)])
            numbers = re.findall(r"[<>]?-?\d+\.\d+", text.replace("< ", "<").replace("> ", ">"))
            for analysis in ars_reader.shown_by(run.event, entry["id"]):
                printed.setdefault(analysis["id"], set()).update(numbers)
    formatted = {
        each["id"]: {result["formattedValue"] for result in each["results"] if "formattedValue" in result}
        for each in run.event["analyses"]
    }
    assert any(formatted.values())
    for analysis_id, values in formatted.items():
        assert values <= printed.get(analysis_id, set()), analysis_id
