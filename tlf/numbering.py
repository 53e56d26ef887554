"""A report's outputs get the sponsor's own numbers, titles and footnotes, and the rest are numbered in order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from rtbmi.schemas.study import ReportSettings
from rtbmi.tlf.model import Output


def with_sponsors_settings(outputs: Sequence[Output], settings: ReportSettings) -> list[Output]:
    """Apply the settings of each key, NAME or ANALYSIS/NAME. If several outputs match, their numbers end in .1, .2."""
    changed = list(outputs)
    # The keys for one analysis go last, so that they prevail over those for all.
    for key in sorted(settings.outputs, key=lambda key: "/" in key):
        own = settings.outputs[key]
        analysis, _, name = key.rpartition("/")
        named = [position for position, output in enumerate(outputs) if output.name == name]
        matches = [position for position in named if not analysis or analysis in outputs[position].analyses]
        for count, position in enumerate(matches, 1):
            output = changed[position]
            if own.number:
                output = replace(output, number=f"{own.number}.{count}" if len(matches) > 1 else own.number)
            footnotes = [*output.footnotes, *own.footnotes]
            changed[position] = replace(output, title=own.title or output.title, footnotes=footnotes)
    return [replace(output, footnotes=[*output.footnotes, *settings.footnotes]) for output in changed]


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
