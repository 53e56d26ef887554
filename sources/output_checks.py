"""Checks, made before any work, that the report and the files that a study asks for can be written."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import find_spec
from io import BytesIO

import numpy as np

from rtbmi.methods.contract import observed_model
from rtbmi.methods.wording import upper_first
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, InputError, nearest, quoted, refusal, warning
from rtbmi.schemas.imputed_data import (
    ADAM_NAME,
    LABEL_BYTES,
    TEXT_BYTES,
    XPT_NAME,
    XPT_SMALLEST,
    export_labels,
)
from rtbmi.schemas.outputs import registered_outputs
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.cells.encoding import detect_encoding
from rtbmi.sources.settings.study_file import StudyFile

# --- Whether the imputed data can be written as they were asked for, and what ADaM or XPT 5 cannot hold of them.

PLACE = "key output.imputed"
OTHER_FORMAT = 'use "json" or "parquet"'


def check_export(file: str, study: Study, prepared: Mapping[str, Prepared]) -> list[Finding]:
    """Each finding once, however many analyses share it. `file` is the study file's name."""
    findings = list(_nothing_to_export(study))
    for analysis in (analysis for analysis in study.analysis if not observed_model(analysis)):
        data = prepared[analysis.id]
        texts = _texts(study, data)
        findings += [*_unwritable(analysis, data), *data.carried.findings]
        if "xpt" in study.output.imputed:
            findings += [*_beyond_xpt(data, texts), *_altered_by_xpt(data, texts)]
        else:
            findings += _beyond_adam(data, texts)
        if not ADAM_NAME.fullmatch(data.parameter_code):
            problem = f'PARAMCD is "{data.parameter_code[:30]}", but ADaM allows 8 capitals, digits or underscores.'
            findings.append(Finding("", PLACE, f"{problem} It is written as it is.", "", "note"))
    return list(dict.fromkeys(finding if finding.file else replace(finding, file=file) for finding in findings))


def _nothing_to_export(study: Study) -> Iterator[Finding]:
    models = {analysis.id: model for analysis in study.analysis if (model := observed_model(analysis))}
    named = " or ".join(dict.fromkeys(model.with_article for model in models.values()))
    if len(models) == len(study.analysis):
        yield refusal(PLACE, f"Every analysis is {named}, which imputes nothing.", "Remove this key.")
    elif models:
        problem = f"{upper_first(named)} imputes nothing, so no imputed data are written for {quoted(models)}."
        yield Finding("", PLACE, problem, "", "note")


def _unwritable(analysis: Analysis, data: Prepared) -> Iterator[Finding]:
    """In any format. Baseline rows do not count towards the limit."""
    rows = data.trial.outcome.size * max(analysis.drawn, 1)
    if rows > limits.EXPORTED_ROWS:
        problem = f'Analysis "{analysis.id}" would have {rows:,} rows; the limit is {limits.EXPORTED_ROWS:,}.'
        yield refusal(PLACE, problem, "Use fewer imputations.")
    for name in data.labels:
        if name in export_labels(analysis):
            yield refusal(PLACE, f"The imputed data have a column {name} of their own.", "Rename the column.")


def _texts(study: Study, data: Prepared) -> dict[str, list[str]]:
    """The distinct values of each column that holds text from the user."""
    carried = data.carried
    texts = {
        "STUDYID": [text or study.study.id for text in np.unique(carried.study_ids).tolist()],
        "USUBJID": list(data.trial.subjects),
        "PARAMCD": [data.parameter_code],
        "PARAM": [data.parameter],
        "AVISIT": list(dict.fromkeys([*carried.visits.names, *data.trial.visits])),
        "DTYPE": list(carried.dtypes),
    }
    for variable in carried.variables:
        if variable.values.dtype.kind == "U":
            texts[variable.name] = np.unique(variable.values).tolist()
    return texts


def _too_long(texts: Mapping[str, list[str]]) -> Iterator[tuple[str, str]]:
    """Each such column, with an example."""
    for name, values in texts.items():
        longest = max(values, key=lambda text: len(text.encode()), default="")
        if len(longest.encode()) > TEXT_BYTES:
            yield name, f'"{longest[:30]}…"'


def _long_labels(data: Prepared) -> list[str]:
    return [variable.name for variable in data.carried.variables if len(variable.label.encode()) > LABEL_BYTES]


def _beyond_xpt(data: Prepared, texts: Mapping[str, list[str]]) -> Iterator[Finding]:
    """Names and text that do not fit in XPT 5."""
    for name in data.labels:
        if not XPT_NAME.fullmatch(name):
            yield refusal(PLACE, f'"{name}" cannot name a column in XPT 5.', f"Rename it, or {OTHER_FORMAT}.")
    for name, example in _too_long(texts):
        problem = f"In {name}, {example} is over the {TEXT_BYTES} bytes of XPT 5."
        if name in ("PARAMCD", "DTYPE"):  # earlier releases ran such a study
            yield warning(PLACE, f"{problem} It is cut short there.", f"Shorten it, or {OTHER_FORMAT}.")
        else:
            yield refusal(PLACE, problem, f"Shorten it, or {OTHER_FORMAT}.")


def _altered_by_xpt(data: Prepared, texts: Mapping[str, list[str]]) -> Iterator[Finding]:
    """What a file can be made of, but may not come back from it as it was."""
    variables = data.carried.variables
    labels = {f"the label of {variable.name}": [variable.label] for variable in variables}
    for name, values in {**texts, **labels}.items():
        odd = [text for text in values if not (text.isascii() and text.isprintable())]
        if odd:
            problem = (
                f'In {name}, "{odd[0][:60]}" is not plain ASCII. XPT 5 records no encoding, so it is written as UTF-8, '
                "which a reader that assumes another will show wrongly."
            )
            yield warning(PLACE, problem, f"Spell it in ASCII, or {OTHER_FORMAT}.")
    for name in _long_labels(data):
        problem = f"The label of {name} is over the {LABEL_BYTES} bytes of XPT 5, and is cut short there."
        yield warning(PLACE, problem, f"Shorten it in the data, or {OTHER_FORMAT}.")

    numbers = {"AVAL": data.trial.outcome, "BASE": data.trial.baseline}
    numbers |= {variable.name: variable.values for variable in variables if variable.values.dtype.kind == "f"}
    for name, column in numbers.items():
        if ((column != 0) & (np.abs(column) < XPT_SMALLEST)).any():
            problem = f"{name} has values below {XPT_SMALLEST:.1e} in size, which XPT 5 holds as 0."
            yield warning(PLACE, problem, f"Change its unit, or {OTHER_FORMAT}.")


def _beyond_adam(data: Prepared, texts: Mapping[str, list[str]]) -> Iterator[Finding]:
    """ADaM has XPT's limits in every format. The others can hold more, so nothing is changed."""
    problems = [f'"{name}" is not a name of up to 8 capitals, digits or underscores' for name in _odd_names(data)]
    problems += [f"The label of {name} is over {LABEL_BYTES} bytes" for name in _long_labels(data)]
    problems += [f"In {name}, {example} is over {TEXT_BYTES} bytes" for name, example in _too_long(texts)]
    for problem in problems:
        yield Finding("", PLACE, f"{problem}, which ADaM does not allow. It is written as it is.", "", "note")


def _odd_names(data: Prepared) -> list[str]:
    return [variable.name for variable in data.carried.variables if not ADAM_NAME.fullmatch(variable.name)]


# --- Whether the report and files that a study asks for can be made, found out before any work is done.

Refusal = tuple[str, str, str]  # key, problem and remedy


def check_outputs(file: StudyFile, prepared: Mapping[str, Prepared]) -> Iterator[Finding]:
    study = file.study
    refusals = [
        *_unknown_outputs(study, prepared),
        *_repeated_numbers(study),
        *_unknown_arms(study, prepared),
        *_rtf_unavailable(study),
    ]
    if study.output.imputed:
        yield from check_export(file.name, study, prepared)
    for key, problem, remedy in refusals:
        yield Finding(file.name, f"key {key}", problem, remedy)
    for name, content in file.templates.items():
        if name.lower().endswith((".css", ".html")):
            yield from _check_template(name, content)


def _unknown_outputs(study: Study, prepared: Mapping[str, Prepared]) -> Iterator[Refusal]:
    names = list(registered_outputs())
    known = names.copy()
    for analysis in prepared:
        known += [f"{analysis}/{name}" for name in names]
    for key in study.report.outputs:
        if key not in known:
            likely = nearest(key, known)
            hint = f'Did you mean "{likely[0]}"? ' if likely else ""
            remedy = f"{hint}Use NAME or ANALYSIS/NAME: {quoted(names)}."
            yield "report.outputs", f'There is no output "{key}".', remedy


def _repeated_numbers(study: Study) -> Iterator[Refusal]:
    """Each kind of output is numbered on its own, so a table and a figure may share a number."""
    times_used = Counter[tuple[str, str]]()
    for key, settings in study.report.outputs.items():
        if settings.number:
            kind = next(filter(key.endswith, ("figure", "listing", "methods")), "table")
            times_used[kind, settings.number] += 1
    for (_, number), count in times_used.items():
        if count > 1:
            yield "report.outputs", f'Two outputs have the number "{number}".', "Number each differently."


def _unknown_arms(study: Study, prepared: Mapping[str, Prepared]) -> Iterator[Refusal]:
    arms: dict[str, None] = {}
    for data in prepared.values():
        arms |= dict.fromkeys(data.trial.arms)
    for arm in study.report.arm_order:
        if match_key(arm) not in map(match_key, arms):
            yield "report.arm_order", f'There is no arm "{arm}".', f"The arms are {quoted(arms)}."


def _rtf_unavailable(study: Study) -> Iterator[Refusal]:
    if study.output.rtf and not find_spec("rtflite"):
        yield "output.rtf", "RTF needs rtflite, which is not installed.", "Run: pip install 'rtbmi[rtf]'"


def _check_template(name: str, content: bytes) -> Iterator[Finding]:
    from jinja2 import Environment, TemplateSyntaxError

    try:
        encoding = detect_encoding(name, BytesIO(content), None)
        Environment().parse(content.decode(encoding))
    except (InputError, UnicodeError):
        yield Finding(name, "", "The template's encoding is not known.", "Save it as UTF-8.")
    except TemplateSyntaxError as error:
        yield Finding(name, f"line {error.lineno}", f"Not a valid Jinja template: {error.message}.", "Correct it.")
