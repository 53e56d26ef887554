"""A study file's text to a validated `Study`."""

import json
import os
import re
import reprlib
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, InputError, nearest, quoted, raise_errors
from rtbmi.schemas.study import Study
from rtbmi.sources.encoding import detect_encoding

Model = TypeVar("Model", bound=BaseModel)

_WINDOWS_PATH = re.compile(r'''(\b(?:adsl|bds|path|templates)["']?[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*)"''')
TEMPLATE_SUFFIXES = (".css", ".html", ".jpg", ".png", ".svg")


@dataclass(frozen=True)
class StudyFile:
    study: Study
    name: str  # for messages
    folder: Path  # the study file's paths are relative to it
    content: bytes = b""
    templates: dict[str, bytes] = field(default_factory=dict)  # the sponsor's own, by file name


def load_study(source: str | Path | Mapping[str, Any]) -> StudyFile:
    """From a path, or from a mapping laid out like the file."""
    if isinstance(source, Mapping):
        return StudyFile(parse_keys(Study, source, "study"), "study", Path.cwd())
    path = Path(source)
    keys, content = read_toml(path)
    study, folder = parse_keys(Study, keys, path.name), path.absolute().parent
    return StudyFile(study, path.name, folder, content, _read_templates(study, folder, path.name))


def _read_templates(study: Study, folder: Path, file: str) -> dict[str, bytes]:
    if study.report.templates is None:
        return {}
    try:
        paths = sorted(resolve(folder, study.report.templates).iterdir())
        return {path.name: path.read_bytes() for path in paths if path.suffix.lower() in TEMPLATE_SUFFIXES}
    except OSError as error:
        problem = f"{error.filename} cannot be read ({error.strerror})."
        raise InputError([Finding(file, "key report.templates", problem, "Name a folder.")]) from None


def read_toml(path: Path) -> tuple[dict[str, Any], bytes]:
    def refuse(problem: str, remedy: str) -> InputError:
        return InputError([Finding(str(path), "", problem, remedy)])

    try:
        with path.open("rb") as file:
            content = file.read(limits.STUDY_FILE_BYTES + 1)
    except OSError as error:
        raise refuse(f"Cannot be read ({error.strerror}).", "Check the path.") from None
    if len(content) > limits.STUDY_FILE_BYTES:
        raise refuse(f"It is over the limit of {limits.STUDY_FILE_BYTES:,} bytes.", "Name a study file, not the data.")
    try:
        text = re.sub("\r\n?", "\n", content.decode(detect_encoding(path.name, BytesIO(content), None)))
    except (InputError, UnicodeError):
        raise refuse("It is not text in UTF-8, UTF-16 or Windows-1252.", "Save it as UTF-8.") from None
    try:
        return tomllib.loads(_WINDOWS_PATH.sub(_as_typed, text)), content
    except (ValueError, RecursionError) as error:
        remedy = 'Use plain quotation marks, ".' if re.search("[“”„]", text) else "Correct that line."
        remedy += " The file has no-break spaces, which TOML does not allow between keys and values." * ("\xa0" in text)
        raise refuse(f"Not valid TOML: {error}.", remedy) from None


def _as_typed(found: re.Match[str]) -> str:
    """In TOML, "data\\new.csv" has a line break in it. In a path a lone backslash is only ever a backslash."""
    escaped = "\\" not in re.sub(r"\\\\|\\u[0-9A-Fa-f]{4}", "", found[2])
    return found[0] if escaped else found[1] + json.dumps(found[2], ensure_ascii=False)


def resolve(folder: Path, path: str) -> Path:
    """A path from a study file, which may have been written on Windows."""
    if "\0" in path or any(len(part.encode(errors="replace")) > 255 for part in re.split(r"[\\/]", path)):
        raise InputError([Finding("", "", f"{path[:60]!r} is not a possible path.", "Correct it.")])
    return folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (pathlib raises for "~$book.xlsx")


def parse_keys(model: type[Model], keys: Mapping[str, Any], file: str) -> Model:
    analyses = keys.get("analysis")
    if (
        isinstance(analyses, list | tuple)
        and len(analyses) <= limits.ANALYSES
        and all(isinstance(entry, Mapping) for entry in analyses)
    ):
        keys = {**keys, "analysis": _inherit(list(analyses), file)}
    return validate_keys(model, keys, file)


def _inherit(analyses: list[Mapping[str, Any]], file: str) -> list[dict[str, Any]]:
    """Resolve `based_on`. A key replaces the inherited one whole; `id` and `title` are not inherited."""
    by_id = {str(entry.get("id")): entry for entry in analyses}
    resolved, findings = [], []
    for entry in analyses:
        keys, seen = dict(entry), [str(entry.get("id"))]
        while (parent := keys.pop("based_on", None)) is not None:
            place = f'analysis "{seen[-1]}", key based_on'
            if str(parent) not in by_id:
                problem = f'There is no analysis "{parent}".'
                findings.append(Finding(file, place, problem, f"Use one of {quoted(by_id)}."))
            elif str(parent) in seen:
                problem = f"Analyses {quoted(seen)} are based on each other."
                findings.append(Finding(file, place, problem, "Remove one based_on."))
            else:
                seen.append(str(parent))
                keys = {k: v for k, v in by_id[str(parent)].items() if k not in ("id", "title")} | keys
        resolved.append(keys)
    raise_errors(findings)
    return resolved


def validate_keys(model: type[Model], keys: Mapping[str, Any], file: str) -> Model:
    """Validate a TOML document, with pydantic's errors put in the file's own terms."""
    try:
        return model.model_validate(dict(keys))
    except ValidationError as invalid:
        errors = invalid.errors()
    # A list whose items fail is also reported as too short.
    inner = {error["loc"][:depth] for error in errors for depth in range(len(error["loc"]))}
    raise InputError(
        Finding(file, _place(error["loc"], keys), *_explain(error, model))
        for error in errors
        if error["loc"] not in inner
    )


def _place(location: tuple[int | str, ...], keys: Mapping[str, Any]) -> str:
    parts = []
    if len(location) > 1 and isinstance(position := location[1], int):
        entries = keys[str(location[0])]
        entry = entries[position] if isinstance(entries, list | tuple) else None
        name = entry.get("id", entry.get("name")) if isinstance(entry, Mapping) else None
        parts.append(f'{location[0]} "{name}"' if name else f"{location[0]} {position + 1}")
        location = location[2:]
    if key := ".".join(part for part in location if isinstance(part, str) and not part.startswith("<")):
        parts.append(f"key {key}")
    return ", ".join(parts)


def _explain(error: ErrorDetails, model: type[BaseModel]) -> tuple[str, str]:
    if error["type"] == "missing":
        return "This key is required.", "Add it."
    if error["type"] == "extra_forbidden":
        known = _keys_at(model, error["loc"][:-1])
        match = nearest(str(error["loc"][-1]), known)
        return "Unknown key.", f'Did you mean "{match[0]}"?' if match else f"Use one of {quoted(known)}."
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    message = message.replace("tuple", "list").replace("Tuple", "The list").replace(" after validation", "")
    if error["type"] == "value_error":
        return f"{message[0].upper()}{message[1:]}.", "Correct it."
    if error["loc"][-1:] == ("url_env",):  # not quoted, in case it is the URL itself
        return "This is not the name of an environment variable.", "Put the URL in a variable, and name that."
    value = "This value" if isinstance(error["input"], Mapping) else reprlib.repr(error["input"])
    return f"{value} is not allowed.", f"{message}."


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    models = [model]
    for part in location:
        fields = [m.model_fields[str(part)] for m in models if part in m.model_fields]
        models = [inner for found in fields for inner in _models_in(found.annotation)] or models
    inherits = ["based_on"] if location[:1] == ("analysis",) and len(location) == 2 else []
    return [*(key for each in models for key in each.model_fields), *inherits]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
