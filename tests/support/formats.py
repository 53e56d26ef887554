"""One data frame, saved in each format that the product reads."""

import gzip
import json
import zlib

import pyreadstat
import rdata


def _dataset_json(frame):
    rows = json.loads(frame.to_json(orient="values", double_precision=15))
    columns = [{"name": name, "label": name.title(), "dataType": "string"} for name in frame.columns]
    return {"datasetJSONVersion": "1.1.0", "records": len(rows), "columns": columns}, rows


def ndjson(frame):
    metadata, rows = _dataset_json(frame)
    return "".join(json.dumps(line) + "\n" for line in [metadata, *rows]).encode()


def _json(frame):
    metadata, rows = _dataset_json(frame)
    return json.dumps({**metadata, "rows": rows}).encode()


WRITERS = {
    "bds.csv": lambda frame, path: frame.to_csv(path, index=False),
    "bds.parquet": lambda frame, path: frame.to_parquet(path),
    "bds5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "bds8.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=8),
    "bds.json": lambda frame, path: path.write_bytes(_json(frame)),
    "bds.ndjson": lambda frame, path: path.write_bytes(ndjson(frame)),
    "bds.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "bds.rds": lambda frame, path: rdata.write_rds(
        path, frame.astype(dict.fromkeys(frame.select_dtypes("str"), "category"))
    ),
    "bds.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "zlib.dsjc": lambda frame, path: path.write_bytes(zlib.compress(ndjson(frame))),
    "bds.dsjc": lambda frame, path: path.write_bytes(gzip.compress(ndjson(frame))),
}


def save(frame, folder, name):
    WRITERS[name](frame, folder / name)
    return folder / name
