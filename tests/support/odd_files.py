"""Small files of several parameters, written at random in ordinary and odd ways, and all that reading one gives."""

import json
from dataclasses import fields

from formats import damaged
from rtbmi.schemas.findings import InputError
from rtbmi.schemas.study import Form
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file

NAMES = ["USUBJID", "PARAMCD", "AVAL", "AVISIT", "NOTE", "Größe"]
ODD_TEXTS = [
    *("", " ", "  ", "\t", "NA", "µg/L", "a,b", "a;b", "a b", 'say "no"', '"', '5" tall', "C:\\", '\\"', "\ufeffA"),
    *("two\nlines", "two\r\nlines", "a\rb", "\n", "1,2,3,4,5,6,7\n", "],[", '","', "\x1a", "\0", "#REF!", "\u2028"),
]
ODD_PARAMETERS = ["", " ", "\t", ".", "a", " A", "A ", "É", "B,C", 'B"', "B\nC", "\ufeffA", "1", "1.0"]
ODD_VALUES = [None, True, 0, 1, 1.0, -0.0, 1e300, 10**30, float("nan"), float("-inf"), [1, [2]], {"a": 1}, "\ud800"]
ODD_JSON = ["01", "1.", ".5", "+1", "-", "1e", "9" * 4400, "nul", "None", '"\\x"', '"\\u12"', '"a\tb"', "1 2", "-NaN"]


def random_rows(rng, names, odd_values=()):
    """Some files have nothing odd, and some a great deal."""
    oddness = rng.choice([0, 0.003, 0.02, 0.2])
    parameters = [rng.choice("ABCDE") for _ in range(rng.randint(60, 160))]
    if rng.random() < 0.3:
        parameters.sort()
    rows = []
    for number, parameter in enumerate(parameters):
        row = {"USUBJID": f"S{number // 5}", "PARAMCD": parameter, "AVAL": rng.randint(0, 999) / 10, "AVISIT": "Week 1"}
        for name in names:
            if rng.random() < oddness:
                row[name] = rng.choice([*(ODD_PARAMETERS if name == "PARAMCD" else ODD_TEXTS), *odd_values])
        rows.append([row.get(name, "é") for name in names])
    return rows


def _as_bytes(rng, lines, odd_lines):
    for _ in range(rng.choice([0, 0, 1, 4])):
        lines.insert(rng.randint(1, len(lines)), rng.choice(odd_lines))
    end = rng.choice(["\n"] * 6 + ["\r\n"] * 6 + ["\r", "\r\r\n"])
    text = end.join(lines) + rng.choice([end] * 6 + ["", end + "\x1a", end + "\0" * 9])
    encoding = rng.choice(["utf-8"] * 6 + ["utf-8-sig", "utf-8-sig", "cp1252", "cp1252", "utf-16"])
    content = text.encode(encoding, "replace")
    return damaged(content, rng) if rng.random() < 0.3 else content


def random_csv(rng):
    names = rng.sample(NAMES, len(NAMES))
    delimiter = rng.choice(",,,;;\t| ")
    quoting = rng.choice(["needed"] * 4 + ["text"] * 4 + ["backslash", "backslash", "never"])
    between = delimiter + rng.choice([""] * 9 + [" "])
    trailing = rng.choice([""] * 6 + [delimiter, 2 * delimiter])

    def written(cell):
        is_needed = any(character in str(cell) for character in delimiter + '"\r\n')
        if quoting == "never" or not isinstance(cell, str) or (quoting == "needed" and not is_needed):
            return str(cell)
        return '"' + cell.replace('"', '\\"' if quoting == "backslash" else '""') + '"'

    rows = random_rows(rng, names)
    if rng.random() < 0.15:
        rows = [[str(number), *row] for number, row in enumerate(rows, 1)]
    lines = [between.join(map(written, row)) + trailing for row in rows]
    title = rng.choice([[], [], [], ["Study 301", ""]])
    header = between.join(map(written, names)) + rng.choice([trailing, ""])
    odd_lines = ["", "", " ", delimiter * 5, delimiter * 6, "Note", lines[0] + "x", lines[1] + delimiter + "7"]
    return _as_bytes(rng, [*title, header, *lines], odd_lines)


def random_json(rng):
    names = rng.sample(NAMES, len(NAMES))
    rows = random_rows(rng, names, ODD_VALUES)
    style = {"ensure_ascii": rng.random() < 0.5, "separators": rng.choice([(",", ":"), (", ", ": "), (" ,\t", " : ")])}
    are_objects = rng.random() < 0.4
    if are_objects:
        left_out = rng.choice([0, 0.02, 0.2])
        rows = [{name: cell for name, cell in zip(names, row, strict=True) if rng.random() >= left_out} for row in rows]
    lines = [json.dumps(row, **style) for row in rows]
    if rng.random() < 0.3:
        at = rng.randrange(len(lines))
        lines[at] = lines[at].replace('"Week 1"', rng.choice(ODD_JSON))
    metadata = {"columns": [{"name": name} for name in names]} | rng.choice([{}, {}, {"records": len(rows)}])
    if rng.random() < 0.1:  # one document, perhaps without its commas
        comma = rng.choice([",", ""])
        lines = [json.dumps(metadata)[:-1] + ', "rows": [', *(line + comma for line in lines[:-1]), lines[-1], "]}"]
    elif not are_objects or rng.random() < 0.3:
        lines.insert(0, json.dumps(metadata))
    odd_lines = [
        "",
        "",
        " ",
        "\f",
        "[]",
        "{}",
        "7",
        lines[2] * 2,
        lines[2].replace(",", ",\n", 1),
        lines[2][:-1] + ",1]",
    ]
    odd_lines += ['{"AVAL": 1, "NEW": 2}', '{"PARAMCD": "B", "AVAL": 1, "PARAMCD": "A"}', '{"P\\u0041RAMCD": "A"}']
    return _as_bytes(rng, lines, odd_lines)


def random_request(rng):
    return ReadRequest(
        "file",
        Form(encoding=rng.choice([None] * 8 + ["cp1252", "utf-8"])),
        columns=rng.choice([None, frozenset({"usubjid", "paramcd", "aval"}), frozenset({"paramcd", "avisit", "note"})]),
        parameter_column="PARAMCD",
        parameters=frozenset(rng.choice([["A"], ["A"], ["E", "É"], [None], ["1", "B"]])),
    )


def outcome(request, path):
    """The findings that refuse the file, or else every part of its table, with the type of each cell."""
    try:
        table, origin = read_file(request, path)
    except InputError as error:
        return {"refused": repr(error.findings)}
    parts = {field.name: getattr(table, field.name) for field in fields(table) if field.name != "frame"}
    cells = [(name, str(column.dtype), repr(column.tolist())) for name, column in table.frame.items()]
    return {**parts, "rows": table.frame.index.tolist(), "cells": cells, "origin": repr(origin)}
