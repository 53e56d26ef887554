"""A BDS of 5 million rows and 50 columns, of which one parameter is analysed."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
from data import study, to_bds, wide_trial
from measure import at_most, python, under
from pyarrow import parquet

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
