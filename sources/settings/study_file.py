"""A study file is read from TOML and validated, with each error put in the file's own terms."""

import json
import os
import re
import reprlib
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar, cast, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rtbmi.schemas import limits
from rtbmi.schemas.design import Design
from rtbmi.schemas.estimators import estimator_fields
from rtbmi.schemas.fields import Settings
from rtbmi.schemas.findings import Finding, InputError, did_you_mean, in_analysis, nearest, quoted, raise_errors
from rtbmi.schemas.study import Method, Study
from rtbmi.schemas.study.versions import default_of
from rtbmi.sources.cells.encoding import detect_encoding
from rtbmi.sources.machine.system import is_litter
from rtbmi.sources.settings.based_on import SHED_IN_TURN, RawAnalysis, about_shed_keys, carried_numbers, inherit, shed

# --- These functions read a TOML file as editors save it, and find the files that it names.

_WINDOWS_PATH = re.compile(r'''(\b(?:adsl|bds|path|templates)["']?[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*)"''')
# The keys of data.datasets are the user's own, so its paths are known by their place: its table, or its line.
_DATASETS = re.compile(
    r"^[ \t]*(?:\[[ \t]*data\.datasets[ \t]*\].*(?:\n(?![ \t]*\[).*)*|(?:data\.)?datasets[ \t]*[.=].*)", re.MULTILINE
)
_NOT_A_PATH = r"(?!(?:delimiter|query|sheet|table)\b)"
_DATASET_PATH = re.compile(rf"""((?:\b{_NOT_A_PATH}\w+|["'])[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*\.\w+)\"""")
# A string or a comment. One that is never closed ends with its line or with the file, and the parser says so.
_TEXT = re.compile(
    r'''"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)|"(?:[^"\\\n]|\\[^\n])*"?|'''
    r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*""",
    re.DOTALL,
)
_TEXT_OR_ODD_SPACE = re.compile(rf"({_TEXT.pattern})|[\xa0\u2000-\u200a\u202f\u3000]", re.DOTALL)
_OVERLONG_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{limits.KEY_PARTS}}}")


def read_toml(path: Path) -> tuple[dict[str, Any], bytes]:
    """Return the file's keys, and its bytes as they are."""

    def refuse(problem: str, remedy: str, place: str = "") -> InputError:
        return InputError([Finding(str(path), place, problem, remedy)])

    try:
        with path.open("rb") as file:
            content = file.read(limits.STUDY_FILE_BYTES + 1)
    except OSError as error:
        raise refuse(f"Cannot be read ({error.strerror}).", "Check the path.") from None
    if len(content) > limits.STUDY_FILE_BYTES:
        raise refuse(f"It is over the limit of {limits.STUDY_FILE_BYTES:,} bytes.", "Name a study file, not the data.")
    try:
        encoding = detect_encoding(path.name, BytesIO(content), None)
        text = content.decode(encoding)
    except (InputError, UnicodeError):
        raise refuse("It is not text in UTF-8, UTF-16 or Windows-1252.", "Save it as UTF-8.") from None
    text = re.sub("\r\n?", "\n", text)
    # Word puts in no-break spaces, which TOML allows only within a string or a comment.
    text = _TEXT_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)
    bare = _TEXT.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)  # A quoted part of a key counts as one.
    if overlong := _OVERLONG_KEY.search(bare):
        line = bare.count("\n", 0, overlong.start()) + 1
        problem = f"A dotted key has more than {limits.KEY_PARTS} parts, which is the limit."
        raise refuse(problem, "Correct it; a key has a few parts, as in report.outputs.summary.title.", f"line {line}")
    text = _WINDOWS_PATH.sub(_path_as_typed, text)
    text = _DATASETS.sub(lambda datasets: _DATASET_PATH.sub(_path_as_typed, datasets.group()), text)
    try:
        return tomllib.loads(text), content
    except (ValueError, RecursionError) as error:
        remedy = 'Use plain quotation marks, ".' if re.search("[“”„]", text) else "Correct that line."
        raise refuse(f"Not valid TOML: {error}.", remedy) from None


def _path_as_typed(found: re.Match[str]) -> str:
    """Return the key and its path, with lone backslashes escaped. TOML would see a tab in "data\\trial.csv"."""
    key_and_equals, path = found.groups()
    without_escapes = re.sub(r"\\\\|\\u[0-9A-Fa-f]{4}", "", path)
    if "\\" not in without_escapes:  # it is written as TOML asks
        return found.group()
    return key_and_equals + json.dumps(path, ensure_ascii=False)


def resolve(folder: Path, path: str) -> Path:
    """Return the path that a study file in `folder` means, even if it was written on Windows."""
    parts = re.split(r"[\\/]", path)
    has_overlong_part = any(len(part.encode(errors="replace")) > 255 for part in parts)
    if "\0" in path or has_overlong_part:
        raise InputError([Finding("", "", f"{path[:60]!r} is not a possible path.", "Correct it.")])
    return folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (pathlib raises for "~$book.xlsx")


# --- These functions validate a file's keys. Start at `load_study`.

Model = TypeVar("Model", bound=Settings)
Document = TypeVar("Document", bound=Study | Design)
Location = tuple[int | str, ...]  # of an error, as pydantic gives it: ("analysis", 0, "events", "date")

TEMPLATE_SUFFIXES = (
    *(".css", ".html"),
    *(".gif", ".jpeg", ".jpg", ".png", ".svg", ".webp"),
    *(".otf", ".ttf", ".woff", ".woff2"),
)


@dataclass(frozen=True)
class StudyFile:
    study: Study
    name: str  # for messages
    folder: Path  # the study file's paths are relative to it
    content: bytes = b""
    templates: dict[str, bytes] = field(default_factory=dict)  # the sponsor's own, by file name
    inherited: dict[str, set[str]] = field(default_factory=dict)  # the keys that came by `based_on`, by analysis id
    whole: Study | None = None  # If `study` is only a part of the file, this is all of it.

    @property
    def as_written(self) -> Study:
        return self.whole or self.study


def with_only(file: StudyFile, ids: Sequence[str]) -> StudyFile:
    """Return the file with just the analyses that `--only` names, or with all of them if it names none."""
    known = [analysis.id for analysis in file.study.analysis]
    raise_errors(
        Finding(
            file.name,
            "--only",
            f'There is no analysis "{name}".',
            f"{did_you_mean(name, known)}It has {quoted(known)}.",
        )
        for name in ids
        if name not in known
    )
    if not ids:
        return file
    return replace(file, study=file.study.with_only(ids).model_copy(update={"is_partial": True}), whole=file.study)


def load_study(source: str | Path | Mapping[str, Any]) -> StudyFile:
    """Return the study from a path, or from a mapping that is laid out like the file."""
    if isinstance(source, Mapping):
        study = parse_keys(Study, source, "study")
        return StudyFile(study, "study", Path.cwd(), inherited=_inherited_keys(study, source))
    path = Path(source)
    keys, content = read_toml(path)
    study = parse_keys(Study, keys, path.name)
    folder = path.absolute().parent
    templates = _read_templates(study, folder, path.name)
    return StudyFile(study, path.name, folder, content, templates, _inherited_keys(study, keys))


def _read_templates(study: Study, folder: Path, file: str) -> dict[str, bytes]:
    if study.report.templates is None:
        return {}
    templates = resolve(folder, study.report.templates)
    try:
        paths = [path for path in sorted(templates.iterdir()) if not (is_litter(path.name) or path.is_dir())]
        return {path.name: path.read_bytes() for path in paths if path.suffix.lower() in TEMPLATE_SUFFIXES}
    except OSError as error:
        problem = f"{error.filename} cannot be read ({error.strerror})."
        remedy = "Make it readable, or remove it." if templates.is_dir() else "Name a folder."
        raise InputError([Finding(file, "key report.templates", problem, remedy)]) from None


def parse_keys(model: type[Document], keys: Mapping[str, Any], file: str) -> Document:
    """Validate a study or design file, once each analysis has the keys that it inherits."""
    analyses = keys.get("analysis")
    if isinstance(analyses, list | tuple) and len(analyses) > limits.ANALYSES:
        problem = f"There are {len(analyses):,} analyses; the limit is {limits.ANALYSES}."
        raise InputError([Finding(file, "key analysis", problem, "Divide them among several files.")])
    if not (isinstance(analyses, list | tuple) and all(isinstance(entry, Mapping) for entry in analyses)):
        return validate_keys(model, keys, file)

    def validated(entries: Sequence[RawAnalysis]) -> Document:
        return validate_keys(model, {**keys, "analysis": [entry.keys for entry in entries]}, file)

    entries = inherit(analyses, file)
    document = validated(entries)
    if not any(entry.origins for entry in entries):
        return document

    is_blind = default_of("file.inherits_blindly", document.version)
    for fitting_part in () if is_blind else SHED_IN_TURN:
        methods: Sequence[Method] = document.analysis
        by_id = {str(entry.keys["id"]): method for entry, method in zip(entries, methods, strict=True)}
        entries = [shed(entry, by_id, fitting_part) for entry in entries]
        document = validated(entries)

    remarked, findings = [], []
    methods = document.analysis
    for entry, method in zip(entries, methods, strict=True):
        remarks = (*carried_numbers(entry, entries, "warning" if is_blind else "error"), *about_shed_keys(entry))
        remarked.append(method.model_copy(update={"remarks": remarks}))
        findings += [in_analysis(remark, file, str(entry.keys["id"])) for remark in remarks]
    raise_errors(findings)
    return cast(Document, document.model_copy(update={"analysis": tuple(remarked)}))


def _inherited_keys(study: Study, keys: Mapping[str, Any]) -> dict[str, set[str]]:
    inherited = {}
    for analysis, own in zip(study.analysis, keys["analysis"], strict=True):
        if isinstance(own, Mapping) and "based_on" in own:
            # The estimators' keys are always among the fields that are set, even with their defaults.
            at_default = {key for key in estimator_fields() if not analysis.is_set(key)}
            inherited[analysis.id] = analysis.model_fields_set - at_default - set(own)
    return inherited


def validate_keys(model: type[Model], keys: Mapping[str, Any], file: str) -> Model:
    """Validate a TOML document, with pydantic's errors put in the file's own terms."""
    try:
        return model.model_validate(dict(keys))
    except ValidationError as invalid:
        errors = invalid.errors()
    # A list whose items fail is also reported as too short, so an error with another inside it is left out.
    enclosing = {error["loc"][:depth] for error in errors for depth in range(len(error["loc"]))}
    findings = []
    for error in errors:
        if error["loc"] not in enclosing:
            problem, remedy = _explain(error, model)
            findings.append(Finding(file, _place(error["loc"], keys), problem, remedy))
    raise InputError(findings)


def _place(location: Location, keys: Mapping[str, Any]) -> str:
    """Return an error's place in the file's own terms, such as `analysis "primary", key events.date`."""
    parts, entry = [], None
    match location:
        case (section, int(position), *within):  # in an entry of a list, such as an [[analysis]]
            entries = keys[str(section)]
            entry = entries[position] if isinstance(entries, list | tuple) else None
            name = entry.get("id", entry.get("name")) if isinstance(entry, Mapping) else None
            parts.append(f'{section} "{name}"' if name else f"{section} {position + 1}")
            location = tuple(within)
    # Neither a position in a list nor a tag such as <file> is a key that the user wrote.
    path, entries_named = [], []
    value: Any = entry if parts else keys
    for part in location:
        if isinstance(part, int):
            value = value[part] if isinstance(value, list | tuple) and part < len(value) else None
            if isinstance(value, Mapping):  # such as a hypothesis or a kind of event
                entries_named.append(f'"{value["name"]}"' if value.get("name") else f"entry {part + 1}")
        elif isinstance(value, Mapping) and part in value:
            path.append(part)
            value = value[part]
        elif not part.startswith("<"):
            path.append(part)
            value = None
    if path:
        parts.append(" of ".join([f"key {'.'.join(path)}", *entries_named]))
    return ", ".join(parts)


def _explain(error: ErrorDetails, model: type[Settings]) -> tuple[str, str]:
    """Return an error's problem and its remedy."""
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


def _keys_at(model: type[Settings], location: Location) -> list[str]:
    """Return the keys that the table at `location` may have."""
    models = [model]  # several, where a key can hold more than one kind of table
    for part in location:
        fields = [outer.key_fields()[str(part)] for outer in models if part in outer.key_fields()]
        inner_models = [inner for field in fields for inner in _models_in(field.annotation)]
        models = inner_models or models  # there are none if the part is a position or a tag
    known = [key for each in models for key in each.key_fields()]
    is_an_analysis = len(location) == 2 and location[0] == "analysis"
    if is_an_analysis:
        known.append("based_on")
    return known


def _models_in(annotation: Any) -> Iterator[type[Settings]]:
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
