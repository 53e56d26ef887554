"""One data frame, saved in each format that the product reads, and damage to a file."""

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


PIECES = [
    b'"',
    b",",
    b";",
    b"\n",
    b"\r",
    b"\0",
    b"[",
    b"]",
    b"{",
    b"}",
    b"\\",
    b"null",
    b"\xff",
    b"\\ud800",
    b"-1e999",
    b" ",
    b"9" * 30,
]


def damaged(content, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(content), rng.choice([300, 2000, 10**6])) + 1)
        new = rng.choice([*PIECES, b"", rng.randbytes(2), content[at : at + 90] * 2])
        content = content[:at] + new + content[at + rng.choice([0, 1, len(new), 40]) :]
    return content
