"""Whether data are read as the same trial as other data, both when they are read and from a run folder's copy."""

import io
import json
from dataclasses import fields

import numpy as np
import pandas as pd

from rtbmi.audit.inputs import used_tables
from rtbmi.sources.adam.prepare import prepare
from rtbmi.sources.cells.text import texts
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.table import Table
from trials import study


def _read(source, keys, data):
    is_frame = isinstance(source, pd.DataFrame)
    file = load_study({**study(**keys), "data": data if is_frame else {"bds": source, **data}})
    return file.study, read_data(file, source if is_frame else None).tables


def table_of(source, keys, **data):
    """`source` is a data frame, or what data.bds can be."""
    return _read(source, keys, data)[1].bds


def _stored(table):
    described = {field.name: getattr(table, field.name) for field in fields(table) if field.name != "frame"}
    frame = pd.read_parquet(io.BytesIO(table.frame.to_parquet(index=True))).rename_axis(None)
    return Table(frame=frame, **json.loads(json.dumps(described)))


def _names(table, cells):
    return texts(cells)


def _contents(settings, tables):
    trial = prepare(tables, settings.columns, settings.analysis[0].selection).trial
    return {
        "subjects": trial.subjects,
        "arms": [trial.arms[arm] for arm in trial.arm],
        "baseline": trial.baseline,
        "outcome": trial.outcome,
        "terms": [list(term.as_recorded) for term in trial.terms],
        "post-event": trial.events.post_event if trial.events else None,
    }


def trial_of(source, keys, **data):
    return _contents(*_read(source, keys, data))


def assert_reads_as(expected, source, keys, **data):
    """`expected` is from `trial_of`. Gives the table, for its notes and warnings."""
    settings, tables = _read(source, keys, data)
    np.testing.assert_equal(_contents(settings, tables), expected)
    stored = _stored(used_tables(settings, tables)["bds"])
    for name, cells in stored.frame.items():
        read = Table.days if name.endswith("DT") else Table.numbers if name in ("AVAL", "BASE", "AGE") else _names
        np.testing.assert_equal(list(read(stored, cells)), list(read(tables.bds, tables.bds.frame[name])))
    return tables.bds
