"""These checks, made before any work, show that the report and the files that a study asks for can be written."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import find_spec
from io import BytesIO

import numpy as np

from rtbmi.methods.contract import observed_model
from rtbmi.methods.wording import upper_first
from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, InputError, did_you_mean, note, quoted, refusal, warning
from rtbmi.schemas.imputed_data import ADAM_NAME, LABEL_BYTES, TEXT_BYTES, XPT_NAME, XPT_SMALLEST, export_labels
from rtbmi.schemas.outputs import registered_outputs
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.cells.encoding import detect_encoding
from rtbmi.sources.settings.study_file import StudyFile

PLACE = "key output.imputed"
OTHER_FORMAT = 'use "json" or "parquet"'


def check_export(file: str, study: Study, prepared: Mapping[str, Prepared]) -> list[Finding]:
    """Return the findings about the imputed data that are to be written, each once. `file` names the study file."""
    findings = []
    models = {analysis.id: model for analysis in study.analysis if (model := observed_model(analysis))}
    named = " or ".join(dict.fromkeys(model.with_article for model in models.values()))
    if len(models) == len(study.analysis) and not study.left_out:
        findings.append(refusal(PLACE, f"Every analysis is {named}, which imputes nothing.", "Remove this key."))
    elif models:
        problem = f"{upper_first(named)} imputes nothing, so no imputed data are written for {quoted(models)}."
        findings.append(note(PLACE, problem))
    for analysis in study.analysis:
        if analysis.id not in models:
            findings += _check_imputed_data(study, analysis, prepared[analysis.id])
    return list(dict.fromkeys(finding if finding.file else replace(finding, file=file) for finding in findings))


def _check_imputed_data(study: Study, analysis: Analysis, data: Prepared) -> Iterator[Finding]:
    """Yield the findings about writing one analysis's imputed data in the formats that the study asks for."""
    rows = data.trial.outcome.size * max(analysis.drawn, 1)  # Baseline rows do not count towards the limit.
    if rows > limits.EXPORTED_ROWS:
        problem = f'Analysis "{analysis.id}" would have {rows:,} rows; the limit is {limits.EXPORTED_ROWS:,}.'
        yield refusal(PLACE, problem, "Use fewer imputations.")
    for name in _names_of_terms(data):
        if name in export_labels(analysis):
            yield refusal(PLACE, f"The imputed data have a column {name} of their own.", "Rename the column.")
    yield from data.carried.findings

    texts, variables = _texts(study, data), data.carried.variables
    longest = {name: max(values, key=lambda text: len(text.encode()), default="") for name, values in texts.items()}
    too_long = {name: f'"{text[:30]}…"' for name, text in longest.items() if len(text.encode()) > TEXT_BYTES}
    long_labels = [variable.name for variable in variables if len(variable.label.encode()) > LABEL_BYTES]
    if "xpt" in study.output.imputed:
        yield from _check_xpt(data, texts, too_long, long_labels)
    else:  # ADaM has XPT's limits in every format. The others can hold more, so nothing is changed.
        odd_names = [variable.name for variable in variables if not ADAM_NAME.fullmatch(variable.name)]
        problems = [f'"{name}" is not a name of up to 8 capitals, digits or underscores' for name in odd_names]
        problems += [f"The label of {name} is over {LABEL_BYTES} bytes" for name in long_labels]
        problems += [f"In {name}, {example} is over {TEXT_BYTES} bytes" for name, example in too_long.items()]
        for problem in problems:
            yield note(PLACE, f"{problem}, which ADaM does not allow. It is written as it is.")
    if not ADAM_NAME.fullmatch(data.parameter_code):
        problem = f'PARAMCD is "{data.parameter_code[:30]}", but ADaM allows 8 capitals, digits or underscores.'
        yield note(PLACE, f"{problem} It is written as it is.")


def _names_of_terms(data: Prepared) -> list[str]:
    """Return the columns that the imputed data copy under their own names: every model's terms, and the subgroups."""
    terms = (*data.trial.terms, *data.trial.subgroups, *(data.trial.donor_terms or ()))
    return list(dict.fromkeys(term.name.upper() for term in terms))


def _texts(study: Study, data: Prepared) -> dict[str, list[str]]:
    """Return the distinct values of each column that holds text from the user."""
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


def _check_xpt(
    data: Prepared, texts: Mapping[str, list[str]], too_long: Mapping[str, str], long_labels: list[str]
) -> Iterator[Finding]:
    """Yield a finding for what XPT 5 cannot hold, or may not give back as it was. `too_long` has examples by column."""
    for name in _names_of_terms(data):
        if not XPT_NAME.fullmatch(name):
            yield refusal(PLACE, f'"{name}" cannot name a column in XPT 5.', f"Rename it, or {OTHER_FORMAT}.")
    for name, example in too_long.items():
        problem = f"In {name}, {example} is over the {TEXT_BYTES} bytes of XPT 5."
        if name in ("PARAMCD", "DTYPE"):  # earlier releases ran such a study
            yield warning(PLACE, f"{problem} It is cut short there.", f"Shorten it, or {OTHER_FORMAT}.")
        else:
            yield refusal(PLACE, problem, f"Shorten it, or {OTHER_FORMAT}.")

    # A file can be made with what follows, but it is altered.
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
    for name in long_labels:
        problem = f"The label of {name} is over the {LABEL_BYTES} bytes of XPT 5, and is cut short there."
        yield warning(PLACE, problem, f"Shorten it in the data, or {OTHER_FORMAT}.")

    numbers = {"AVAL": data.trial.outcome, "BASE": data.trial.baseline}
    numbers |= {variable.name: variable.values for variable in variables if variable.values.dtype.kind == "f"}
    for name, column in numbers.items():
        if ((column != 0) & (np.abs(column) < XPT_SMALLEST)).any():
            problem = f"{name} has values below {XPT_SMALLEST:.1e} in size, which XPT 5 holds as 0."
            yield warning(PLACE, problem, f"Change its unit, or {OTHER_FORMAT}.")


def check_outputs(file: StudyFile, prepared: Mapping[str, Prepared]) -> Iterator[Finding]:
    """Yield the findings about the imputed data, the report's keys and the sponsor's templates."""
    if file.study.output.imputed:
        yield from check_export(file.name, file.study, prepared)
    for finding in _check_report(file.study, prepared):
        yield replace(finding, file=file.name)
    for name, content in file.templates.items():
        if not name.lower().endswith((".css", ".html")):
            continue
        from jinja2 import Environment, TemplateSyntaxError

        try:
            encoding = detect_encoding(name, BytesIO(content), None)
            Environment().parse(content.decode(encoding))
        except (InputError, UnicodeError):
            yield Finding(name, "", "The template's encoding is not known.", "Save it as UTF-8.")
        except TemplateSyntaxError as error:
            yield Finding(name, f"line {error.lineno}", f"Not a valid Jinja template: {error.message}.", "Correct it.")


def _check_report(study: Study, prepared: Mapping[str, Prepared]) -> Iterator[Finding]:
    """Yield a refusal for an unknown output or arm, a repeated table number, or RTF that cannot be written."""
    names = list(registered_outputs())
    known = names + [f"{analysis}/{name}" for analysis in prepared for name in names]
    times_used = Counter[tuple[str, str]]()  # Each kind is numbered on its own, so a table and a figure may share one.
    for key, settings in study.report.outputs.items():
        if key not in known:
            remedy = f"{did_you_mean(key, known)}Use NAME or ANALYSIS/NAME: {quoted(names)}."
            yield refusal("key report.outputs", f'There is no output "{key}".', remedy)
        if settings.number:
            kind = next(filter(key.endswith, ("figure", "listing", "methods")), "table")
            times_used[kind, settings.number] += 1
    for (_, number), count in times_used.items():
        if count > 1:
            yield refusal("key report.outputs", f'Two outputs have the number "{number}".', "Number each differently.")

    arms = dict.fromkeys(arm for data in prepared.values() for arm in data.trial.arms)
    for arm in study.report.arm_order:
        if match_key(arm) not in map(match_key, arms):
            yield refusal("key report.arm_order", f'There is no arm "{arm}".', f"The arms are {quoted(arms)}.")
    if study.output.rtf and not find_spec("rtflite"):
        yield refusal("key output.rtf", "RTF needs rtflite, which is not installed.", "Run: pip install 'rtbmi[rtf]'")
