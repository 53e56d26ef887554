"""The files of imputed data, read back by other programs."""

import json
import re
from io import BytesIO

import jsonschema
import numpy as np
import pandas as pd
import pyreadstat
import pytest

import rtbmi
from exports import adam_trial, export_arguments
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.tlf.datasets import formats
from rtbmi.tlf.datasets.formats import file_bytes
from rtbmi.tlf.datasets.imputed import adam_bds, export_adam
from shared import SHARED, needs_shared
from trials import RUBIN, study


def from_json(content):
    document = json.loads(content)
    return pd.DataFrame(document["rows"], columns=[column["name"] for column in document["columns"]])


READERS = {
    "csv": lambda content: pd.read_csv(BytesIO(content)),
    "parquet": lambda content: pd.read_parquet(BytesIO(content)),
    "xpt": lambda content: pyreadstat.read_xport(BytesIO(content), encoding="utf-8")[0],
    "json": from_json,
}


@pytest.fixture(scope="module")
def arguments():
    bds = adam_trial(gaps=0.1).replace({"North": 'Nörd, "x"'})
    return export_arguments(bds, factors=["SITE"], imputations=11, response="percent-change")


@pytest.mark.slow
@pytest.mark.parametrize("form", READERS)
def test_every_value_comes_back_from_a_file_written_in_pieces(arguments, form, monkeypatch, tmp_path):
    monkeypatch.setattr(formats, "PIECE_ROWS", 1000)
    expected, content = adam_bds(*arguments), export_adam(*arguments, form, "ADMI1")
    data = READERS[form](content).fillna({"DTYPE": "", "ABLFL": ""})
    pd.testing.assert_frame_equal(data, expected, check_dtype=False, check_exact=True)

    path = tmp_path / f"admi1.{form}"
    path.write_bytes(content)
    table, _ = read_file(ReadRequest(path.name), path, 0)
    assert list(table.numbers(table.cells("AVAL"))) == list(expected["AVAL"])
    assert list(table.cells("SITE")) == list(expected["SITE"])
    with pytest.raises(rtbmi.InputError, match="already imputed"):
        rtbmi.analyze({**study(**RUBIN), "data": {"bds": str(path)}})


def test_pandas_reads_the_xpt(arguments):
    data = pd.read_sas(BytesIO(export_adam(*arguments, "xpt", "ADMI1")), format="xport", encoding="utf-8")
    # pandas reads a zero as 5.4e-79.
    pd.testing.assert_frame_equal(data, adam_bds(*arguments), check_dtype=False, rtol=0, atol=1e-78)


def xpt_of(frame, label="Label"):
    labels = dict.fromkeys(frame.columns, label)
    return file_bytes(formats.ExportedDataset("ADMI1", "Data", labels, 1, len(frame), lambda _: frame), "xpt")


def test_an_xpt_has_the_bytes_that_pyreadstat_would_write(tmp_path):
    rng = np.random.default_rng(0)
    numbers = [
        0,
        1,
        -1,
        1 / 16,
        16,
        15.999999999999998,
        np.nan,
        *rng.normal(size=2000) * 10 ** rng.uniform(-70, 70, 2000),
    ]
    frame = pd.DataFrame({"X": numbers, "T": rng.choice(["", "a", " b c", "longest"], len(numbers))})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", "Data", ["Label"] * 2, "ADMI1", file_format_version=5)

    def without_times(content):
        return re.sub(rb"\d\d[A-Z]{3}\d\d(:\d\d){3}", b"", content)

    assert without_times(xpt_of(frame)) == without_times((tmp_path / "a.xpt").read_bytes())


def test_the_limits_of_an_xpt():
    data, meta = pyreadstat.read_xport(BytesIO(xpt_of(pd.DataFrame({"X": [6e-79, 5e-79, 1.0]}), "a" + "é" * 30)))
    assert list(data["X"]) == [6e-79, 0, 1]
    assert meta.column_labels == ["a" + "é" * 19]
    largest = pd.read_sas(BytesIO(xpt_of(pd.DataFrame({"X": [-7.2e75]}))), format="xport", encoding="ascii")
    assert list(largest["X"]) == [-7.2e75]
    with pytest.raises(rtbmi.InputError, match=r"X reaches 7\.3e\+75"):
        xpt_of(pd.DataFrame({"X": [np.nan, -7.3e75]}))


def test_dataset_json_describes_its_rows(arguments):
    document = json.loads(export_adam(*arguments, "json", "ADMI2"))
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", document.pop("datasetJSONCreationDateTime"))
    assert list(document) == [
        *("datasetJSONVersion", "sourceSystem", "itemGroupOID", "records", "name", "label", "columns", "rows")
    ]
    assert (document["name"], document["records"]) == ("ADMI2", len(document["rows"]))
    keys = []
    for column, values in zip(document["columns"], zip(*document["rows"], strict=True), strict=True):
        assert {"itemOID", "name", "label", "dataType"} <= column.keys()
        kind = {"string": str, "integer": int, "double": float}[column["dataType"]]
        assert {type(value) for value in values if value is not None} == {kind}
        assert kind is not str or max(map(len, values)) == column["length"]
        keys += [values] if "keySequence" in column else []
    assert len(set(zip(*keys, strict=True))) == document["records"]


@pytest.mark.slow
@needs_shared
def test_dataset_json_meets_cdiscs_schema(arguments):
    schema = json.loads((SHARED / "reference" / "dataset.schema.json").read_bytes())
    document = json.loads(export_adam(*arguments, "json", "ADMI1"))
    jsonschema.validate(document, schema)
    document["columns"][0]["dataType"] = "text"
    with pytest.raises(jsonschema.ValidationError, match="'text' is not one of"):
        jsonschema.validate(document, schema)


@pytest.mark.parametrize(("keys", "dtype"), [({}, "WOV"), ({"worst_value": 50}, "WC")])
def test_the_worst_observed_value_is_not_called_the_worst_case(keys, dtype):
    data = adam_bds(*export_arguments(adam_trial(), strategy="worst", better="lower", **keys))
    imputed, observed = (rows[rows["AVISIT"] == "Week 3"] for _, rows in data.groupby(data["DTYPE"] == ""))
    assert set(imputed["DTYPE"]) == {dtype}
    assert set(imputed["AVAL"]) == {keys.get("worst_value", observed["AVAL"].max())}
