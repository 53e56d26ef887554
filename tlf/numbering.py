"""A report's outputs get the sponsor's own numbers, titles and footnotes, and the rest are numbered in order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from rtbmi.schemas.study import OutputSettings, ReportSettings
from rtbmi.tlf.model import Output


def with_sponsors_settings(outputs: Sequence[Output], settings: ReportSettings) -> list[Output]:
    # The keys for one analysis go last, so that they prevail over those for all.
    for key in sorted(settings.outputs, key=lambda key: "/" in key):
        outputs = _apply_settings(outputs, key, settings.outputs[key])
    return [replace(output, footnotes=[*output.footnotes, *settings.footnotes]) for output in outputs]


def _apply_settings(outputs: Sequence[Output], key: str, own: OutputSettings) -> list[Output]:
    """Apply the settings to the outputs that match `key`, which is NAME or ANALYSIS/NAME.

    Where several match, their numbers end in .1, .2 and so on.
    """
    analysis, _, name = key.rpartition("/")
    matches = []
    for position, output in enumerate(outputs):
        if output.name == name and (not analysis or analysis in output.analyses):
            matches.append(position)
    changed = list(outputs)
    for count, position in enumerate(matches, 1):
        output = outputs[position]
        number = output.number
        if own.number:
            number = f"{own.number}.{count}" if len(matches) > 1 else own.number
        footnotes = [*output.footnotes, *own.footnotes]
        changed[position] = replace(output, number=number, title=own.title or output.title, footnotes=footnotes)
    return changed


def number_the_rest(outputs: Sequence[Output]) -> list[Output]:
    """Number the outputs that have no number. Each kind counts from 1, and passes over the numbers that are taken."""
    taken = {output.label for output in outputs}
    counts = Counter[str]()
    numbered = []
    for output in outputs:
        while not output.number:
            counts[output.kind] += 1
            if f"{output.kind} {counts[output.kind]}" not in taken:
                output = replace(output, number=str(counts[output.kind]))
        numbered.append(output)
    return numbered
