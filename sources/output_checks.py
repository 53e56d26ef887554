"""Whether the report and files that a study asks for can be made, found out before any work is done."""

import re
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from io import BytesIO

from rtbmi.schemas import limits
from rtbmi.schemas.findings import Finding, InputError, nearest, quoted
from rtbmi.schemas.outputs import EXPORT_LABELS, registered_outputs
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.cells.encoding import detect_encoding
from rtbmi.sources.settings.study_file import StudyFile

Refusal = tuple[str, str, str]  # key, problem and remedy


def check_requests(file: StudyFile, prepared: Mapping[str, Prepared]) -> Iterator[Finding]:
    for key, problem, remedy in (*_report(file.study, prepared), *_files(file.study, prepared)):
        yield Finding(file.name, f"key {key}", problem, remedy)
    for name, content in file.templates.items():
        if name.lower().endswith((".css", ".html")):
            yield from _template(name, content)


def _report(study: Study, prepared: Mapping[str, Prepared]) -> Iterator[Refusal]:
    names = registered_outputs()
    known = [*names, *(f"{analysis}/{name}" for analysis in prepared for name in names)]
    for key in (key for key in study.report.outputs if key not in known):
        hint = "".join(f'Did you mean "{match}"? ' for match in nearest(key, known))
        yield (
            "report.outputs",
            f'There is no output "{key}".',
            f"{hint}Use NAME or ANALYSIS/NAME: {quoted(names)}.",
        )
    numbers = [
        (key.endswith("figure"), key.endswith("listing"), key.endswith("methods"), settings.number)
        for key, settings in study.report.outputs.items()
        if settings.number
    ]
    for *_, number in {number for number in numbers if numbers.count(number) > 1}:
        yield "report.outputs", f'Two outputs have the number "{number}".', "Number each differently."
    arms = dict.fromkeys(arm for data in prepared.values() for arm in data.trial.arms)
    for arm in (arm for arm in study.report.arm_order if match_key(arm) not in map(match_key, arms)):
        yield "report.arm_order", f'There is no arm "{arm}".', f"The arms are {quoted(arms)}."


def _files(study: Study, prepared: Mapping[str, Prepared]) -> Iterator[Refusal]:
    if study.output.rtf and not find_spec("rtflite"):
        yield "output.rtf", "RTF needs rtflite, which is not installed.", "Run: pip install 'rtbmi[rtf]'"
    for analysis in study.analysis if study.output.imputed else ():
        data = prepared[analysis.id]
        trial, rows = data.trial, data.trial.outcome.size * max(analysis.drawn, 1)
        if rows > limits.EXPORTED_ROWS:
            problem = f'Analysis "{analysis.id}" would have {rows:,} rows; the limit is {limits.EXPORTED_ROWS:,}.'
            yield "output.imputed", problem, "Use fewer imputations."
        for name in (term.name.upper() for term in trial.terms):
            if name in EXPORT_LABELS:
                yield "output.imputed", f"The imputed data have a column {name} of their own.", "Rename the covariate."
            elif "xpt" in study.output.imputed and not re.fullmatch("[A-Z_][A-Z0-9_]{0,7}", name):
                yield "output.imputed", f'"{name}" cannot name a column in XPT 5.', 'Rename it, or use "parquet".'
        levels = (level for term in trial.terms for level in term.levels)
        longest = max(
            (study.study.id, data.parameter, *trial.subjects, *trial.arms, *trial.visits, *levels),
            key=lambda text: len(text.encode()),
        )
        if "xpt" in study.output.imputed and len(longest.encode()) > 200:
            yield "output.imputed", f'"{longest[:30]}…" is over the 200 bytes of XPT 5.', 'Use "parquet".'


def _template(name: str, content: bytes) -> Iterator[Finding]:
    from jinja2 import Environment, TemplateSyntaxError

    try:
        Environment().parse(content.decode(detect_encoding(name, BytesIO(content), None)))
    except (InputError, UnicodeError):
        yield Finding(name, "", "The template's encoding is not known.", "Save it as UTF-8.")
    except TemplateSyntaxError as error:
        yield Finding(name, f"line {error.lineno}", f"Not a valid Jinja template: {error.message}.", "Correct it.")
