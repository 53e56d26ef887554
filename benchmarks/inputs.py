"""Large files of many parameters, of which one is analysed."""

import json
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
from data import study, to_bds, wide_trial
from measure import Line, at_most, best, python, under
from pyarrow import csv, parquet
from pyarrow import json as arrow_json

import rtbmi
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study

ANALYZE = "import json, sys, rtbmi; rtbmi.analyze(json.loads(sys.argv[1]))"
PARAMETERS = 25


def write(path, block):
    """The same block of rows for each parameter, so that making the file takes little memory or time."""
    codes = [f"P{number:02}" for number in range(PARAMETERS)]
    if path.suffix == ".parquet":
        with parquet.ParquetWriter(path, pa.Table.from_pandas(block).schema) as writer:
            for code in codes:
                writer.write_table(pa.Table.from_pandas(block.assign(PARAMCD=code)))
        return
    if path.suffix == ".csv":
        head, _, body = block.to_csv(index=False).encode().partition(b"\n")
        head += b"\n"
    elif path.suffix == ".ndjson":
        columns = [{"name": name} for name in block.columns]
        head = json.dumps({"records": len(block) * PARAMETERS, "columns": columns}).encode() + b"\n"
        body = block.to_json(orient="values")[1:-1].replace("],[", "]\n[").encode() + b"\n"
    else:
        pyreadstat.write_xport(block, path, file_format_version=5)
        content = path.read_bytes()
        start = content.index(b"HEADER RECORD*******OBS") + 80
        head, body = content[:start], content[start:]
    with path.open("wb") as file:
        file.write(head)
        for code in codes:
            file.write(body.replace(b"P??", code.encode()))


def large_inputs(scratch):
    for form in ("csv", "parquet", "xpt", "ndjson"):
        seconds = []
        for subjects in (2000, 20_000):
            wide, rng = wide_trial(subjects, visits=10), np.random.default_rng(0)
            block = to_bds(wide).round(2).assign(PARAMCD="P??")
            others = {f"N{i}": rng.integers(0, 999, len(block)) / 10 for i in range(22)}
            others |= {f"C{i}": rng.choice(["ALPHA", "BETA", "GAMMA"], len(block)) for i in range(22)}
            path = scratch / f"bds.{form}"
            write(path, pd.concat([block, pd.DataFrame(others)], axis=1))
            keys = {**study(wide, parameter="P07", inference=["rubin"]), "data": {"bds": str(path)}}
            time, peak = python(ANALYZE, json.dumps(keys))
            seconds.append(time)
        yield under(f"5 million rows and 50 columns, {form} of {path.stat().st_size / 1e9:.1f} GB", time, peak, 2)
        yield at_most("The same, against a tenth of the rows", seconds[1], seconds[0], 12)
        path.unlink()


def laboratory(wide, parameters):
    """Like ADLB: sorted by subject, so that a parameter's rows are scattered, with some labels that are not ASCII."""
    rng, codes = np.random.default_rng(0), pd.DataFrame({"PARAMCD": [f"P{i:02}" for i in range(parameters)]})
    bds = to_bds(wide).round(2).merge(codes, how="cross").sort_values(["USUBJID", "PARAMCD"], kind="stable")
    others = {"PARAM": "Analyte " + bds["PARAMCD"] + ", serum (µmol/L)", "ANL01FL": "Y", "DTYPE": None}
    others |= {f"N{i}": rng.integers(0, 999, len(bds)) / 10 for i in range(10)}
    others |= {f"C{i}": rng.choice(["NORMAL", "HIGH", "LOW", None], len(bds)) for i in range(12)}
    return bds.assign(**others)


def study_of(wide, path):
    return {**study(wide, parameter="P01"), "data": {"bds": str(path)}}


def reading(wide, path):
    return best(partial(read_data, load_study(study_of(wide, path))))


def against_pyarrow(scratch):
    wide = wide_trial(420, visits=10)
    bds = laboratory(wide, 150)

    path = scratch / "bds.csv"
    bds.to_csv(path, index=False)
    theirs = best(partial(csv.read_csv, path))
    work = f"Reading a CSV of {path.stat().st_size / 1e6:.0f} MB with 150 parameters, against `pyarrow.csv.read_csv`"
    yield at_most(work, reading(wide, path), theirs, 2.5)
    yield at_most("The whole of `analyze` on it", best(partial(rtbmi.analyze, study_of(wide, path)), 3), theirs, None)

    csv.write_csv(pa.Table.from_pandas(bds, preserve_index=False), path)
    theirs = best(partial(csv.read_csv, path))
    yield at_most("Reading it with all text quoted, as R writes it", reading(wide, path), theirs, 2.5)

    path, objects = scratch / "bds.ndjson", scratch / "objects.jsonl"
    head = json.dumps({"records": len(bds), "columns": [{"name": name} for name in bds.columns]})
    rows = bds.to_json(orient="values", force_ascii=False)[1:-1].replace("],[", "]\n[")
    path.write_text(f"{head}\n{rows}\n", "utf-8")
    bds.to_json(objects, orient="records", lines=True, force_ascii=False)
    theirs = best(partial(arrow_json.read_json, objects), 3)
    work = "Reading it as Dataset-NDJSON, against `pyarrow.json.read_json` on the same values as objects"
    yield at_most(work, reading(wide, path), theirs, 4)
    yield at_most("The same, with both reading the objects", reading(wide, objects), theirs, 4)


def against_read_rds(scratch):
    if not shutil.which("Rscript"):
        yield Line("Against `readRDS`", "It needs R", "", "", None)
        return
    for subjects, parameters, columns in ((200, 4, 66), (650, 10, 105)):  # the second is as large as an ADVS
        wide, path = wide_trial(subjects, visits=10), scratch / "bds.rds"
        bds = laboratory(wide, parameters)
        bds.to_csv(scratch / "bds.csv", index=False)
        arguments = ["Rscript", Path(__file__).with_name("rds.R"), scratch / "bds.csv", str(columns), path]
        theirs = float(subprocess.run(arguments, capture_output=True, check=True).stdout)
        work = f"Reading an rds of {len(bds):,} rows and {columns} columns, against R's `readRDS`"
        yield at_most(work, reading(wide, path), theirs, 5)


def against_readers(scratch):
    yield from against_pyarrow(scratch)
    yield from against_read_rds(scratch)
