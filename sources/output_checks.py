"""Whether the report and files that a study asks for can be made, found out before any work is done."""

from collections import Counter
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from io import BytesIO

from rtbmi.schemas.findings import Finding, InputError, nearest, quoted
from rtbmi.schemas.outputs import registered_outputs
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Study
from rtbmi.sources.adam.export_checks import check_export
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.cells.encoding import detect_encoding
from rtbmi.sources.settings.study_file import StudyFile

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
