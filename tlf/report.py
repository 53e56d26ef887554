"""Which outputs a study's report has, in what order, and their numbers and headings."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np

from rtbmi.methods.result import Result
from rtbmi.schemas.findings import in_analysis
from rtbmi.schemas.outputs import Changes
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, ReportSettings, Study
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.tlf.figures import outcome as figures
from rtbmi.tlf.model import Output, Section
from rtbmi.tlf.render.layout import PAPERS, Paper
from rtbmi.tlf.tables import estimates as result_tables
from rtbmi.tlf.tables import missing_data as data_tables
from rtbmi.tlf.tables import summary
from rtbmi.tlf.tables import validation as validation_tables
from rtbmi.tlf.tables.changes import changes_table
from rtbmi.tlf.tables.events import events_table
from rtbmi.tlf.tables.responder import responder_table
from rtbmi.tlf.tables.tipping import tipping_outputs
from rtbmi.tlf.text import methods as methods_text
from rtbmi.tlf.text import prose
from rtbmi.tlf.text.numbers import places_for

# ADaM's standard flags, for files that have no labels.
POPULATIONS = {
    "ITTFL": "Intent-To-Treat",
    "FASFL": "Full Analysis Set",
    "SAFFL": "Safety",
    "PPROTFL": "Per-Protocol",
    "RANDFL": "Randomized",
}


@dataclass(frozen=True)
class Report:
    header: str
    paper: Paper
    outputs: Sequence[Output]


def make_section(settings: ReportSettings, analysis: Analysis, data: Prepared, result: Result) -> Section:
    trial, rank = data.trial, {match_key(arm): position for position, arm in enumerate(settings.arm_order)}
    order = sorted(trial.arm_order, key=lambda arm: rank.get(match_key(trial.arms[arm]), len(rank)))
    findings = (*data.findings, *(in_analysis(finding, "", analysis.id) for finding in result.findings))
    data = replace(data, trial=replace(trial, arm_order=tuple(order)), findings=findings)
    return Section(analysis, data, result, settings.decimals or places_for(trial))


def _population(sections: Sequence[Section]) -> str:
    return "; ".join(dict.fromkeys(_population_name(section) for section in sections))


def _population_name(section: Section) -> str:
    flag, label = section.analysis.population, section.data.population
    if not flag:
        return "All subjects"
    name = POPULATIONS.get(flag.upper()) if label == flag else label.removesuffix(" Flag").removesuffix(" Population")
    return f"{name} ({flag})" if name else flag


def _has_own_events(section: Section, sections: Sequence[Section]) -> bool:
    """A brief analysis with one strategy for all leaves its events to an earlier analysis that has the same."""
    analysis = section.analysis
    if not analysis.events:
        return False
    if analysis.detail == "full" or analysis.events.strategies or "retrieved-dropout" in analysis.strategies:
        return True
    return section is next(other for other in sections if other.analysis.selection == analysis.selection)


def _of_analysis(section: Section, with_events: bool) -> Iterator[Output]:
    analysis, full = section.analysis, section.analysis.detail == "full"
    if with_events and section.trial.events:
        yield events_table(section, section.trial.events)
    if analysis.responder:
        yield responder_table(section, analysis.responder)
    if full or not analysis.responder:
        yield result_tables.primary(section)
    if full:
        yield result_tables.by_visit(section)
        yield figures.change_over_time(section)
    # Conditional means have no spread of their own, and no Monte Carlo error.
    if full and analysis.drawn and np.isnan(section.trial.outcome[:, -1]).any():
        yield figures.distribution_curves(section)
        yield result_tables.distributions(section)
        yield result_tables.monte_carlo(section)
    if section.result.tipping:
        yield from tipping_outputs(section, *section.result.tipping)


def _outputs(sections: Sequence[Section], bds: str) -> Iterator[tuple[Output, Sequence[Section], str]]:
    """Each output, with the analyses that it is about and its subtitle."""
    by_data: dict[object, list[Section]] = {}
    for section in sections:
        rows = section.analysis.selection.model_dump_json(exclude={"covariates", "factors", "ancillary", "events"})
        by_data.setdefault((rows, section.data.set_aside, section.trial.outcome.tobytes()), []).append(section)
    groups = list(by_data.values())

    def data_subtitle(group: Sequence[Section]) -> str:
        named = f" ({validation_tables.analyses_named(group).replace('A', 'a', 1)})" if len(groups) > 1 else ""
        return group[0].data.parameter + named

    if len(sections) > 1 and any(len(section.trial.arms) > 1 for section in sections):
        for output in (summary.summary_table(sections), *summary.forest_plots(sections)):
            yield output, sections, ""
    for section in sections:
        for group in (group for group in groups if group[0] is section):
            for build in (data_tables.missing_data, data_tables.missing_patterns, data_tables.observed_values):
                yield build(section), group, data_subtitle(group)
        for output in _of_analysis(section, _has_own_events(section, sections)):
            yield output, [section], prose.subtitle(section)
    for group in groups:
        if np.isnan(group[0].trial.outcome[:, -1]).any():
            listed = [s for s in group if s.analysis.detail == "full" or _has_own_events(s, sections)]
            yield data_tables.imputed_subjects(listed or group), listed or group, data_subtitle(group)
    yield methods_text.methods(sections), sections, ""
    yield validation_tables.accounting(groups, bds), sections, ""
    yield validation_tables.findings(groups), sections, ""


def make_report(study: Study, sections: Sequence[Section], datasets: Sequence[str], changes: Changes | None) -> Report:
    """`datasets` names the BDS, then ADSL if there is one."""
    made = list(_outputs(sections, datasets[0]))
    if changes:
        endpoints = {f"{s.analysis.id}, visit {s.trial.visits[-1]}, difference" for s in sections}
        made.insert(0, (changes_table(changes, endpoints), sections, ""))
    outputs = [
        replace(
            output,
            analyses=tuple(section.analysis.id for section in about),
            subtitle=subtitle,
            population=_population(about),
            source=f"Source: {', '.join(datasets)}. {validation_tables.analyses_named(about)}. {program()}",
        )
        for output, about, subtitle in made
    ]
    header = f"Study {study.study.id}" + f": {study.study.title}" * bool(study.study.title)
    return Report(header, PAPERS[study.report.paper], number_outputs(outputs, study.report))


def program() -> str:
    return f"Program: rtbmi {version('rtbmi')}."


def number_outputs(outputs: Sequence[Output], settings: ReportSettings) -> list[Output]:
    """Apply the sponsor's numbers, titles and footnotes, and number the other outputs in order."""
    outputs = list(outputs)
    for key in sorted(settings.outputs, key=lambda key: "/" in key):  # so that one analysis's own come last
        own, (analysis, _, name) = settings.outputs[key], key.rpartition("/")
        matches = [i for i, o in enumerate(outputs) if o.name == name and analysis in ("", *o.analyses)]
        for count, i in enumerate(matches, 1):
            number = own.number + f".{count}" * (len(matches) > 1) if own.number else outputs[i].number
            notes = [*outputs[i].footnotes, *own.footnotes]
            outputs[i] = replace(outputs[i], number=number, title=own.title or outputs[i].title, footnotes=notes)
    taken, counts, numbered = {output.label for output in outputs}, Counter[str](), []
    for output in outputs:
        while not output.number:
            counts[output.kind] += 1
            if f"{output.kind} {counts[output.kind]}" not in taken:
                output = replace(output, number=str(counts[output.kind]))
        numbered.append(replace(output, footnotes=[*output.footnotes, *settings.footnotes]))
    return numbered
