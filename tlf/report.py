"""Which outputs a study's report has, in what order, and their numbers and headings."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np

from rtbmi.methods.result import Result
from rtbmi.schemas.study import Analysis, Heading
from rtbmi.sources.prepared import Prepared
from rtbmi.tlf import data_tables, figures, prose, result_tables, validation_tables
from rtbmi.tlf.model import Output, Section
from rtbmi.tlf.numbers import places_for


@dataclass(frozen=True)
class Report:
    study: Heading
    outputs: Sequence[Output]


def make_section(analysis: Analysis, data: Prepared, result: Result) -> Section:
    return Section(analysis, data, result, places_for(data.trial))


def _population(sections: Sequence[Section]) -> str:
    return "; ".join(dict.fromkeys(_population_name(section) for section in sections))


def _population_name(section: Section) -> str:
    flag, label = section.analysis.population, section.data.population
    if not flag:
        return "All subjects"
    name = label.removesuffix(" Flag").removesuffix(" Population")
    return flag if label == flag else f"{name} ({flag})"


def _of_analysis(section: Section) -> Iterator[Output]:
    yield result_tables.primary(section)
    yield result_tables.by_visit(section)
    yield figures.change_over_time(section)
    # Conditional means have no spread of their own, and no Monte Carlo error.
    if section.analysis.drawn and np.isnan(section.trial.outcome[:, -1]).any():
        yield figures.distribution_curves(section)
        yield result_tables.distributions(section)
        yield result_tables.monte_carlo(section)


def _outputs(sections: Sequence[Section], bds: str) -> Iterator[tuple[Output, Sequence[Section], str]]:
    """Each output, with the analyses that it is about and its subtitle."""
    by_data: dict[str, list[Section]] = {}
    for section in sections:
        rows = section.analysis.selection.model_dump_json(exclude={"covariates", "factors", "ancillary"})
        by_data.setdefault(rows, []).append(section)
    groups = list(by_data.values())

    def data_subtitle(group: Sequence[Section]) -> str:
        named = f" ({validation_tables.analyses_named(group).replace('A', 'a', 1)})" if len(groups) > 1 else ""
        return group[0].data.parameter + named

    for section in sections:
        for group in (group for group in groups if group[0] is section):
            for build in (data_tables.missing_data, data_tables.missing_patterns, data_tables.observed_values):
                yield build(section), group, data_subtitle(group)
        for output in _of_analysis(section):
            yield output, [section], prose.subtitle(section)
    for group in groups:
        if np.isnan(group[0].trial.outcome[:, -1]).any():
            yield data_tables.imputed_subjects(group), group, data_subtitle(group)
    yield prose.methods(sections), sections, ""
    yield validation_tables.accounting(groups, bds), sections, ""
    yield validation_tables.findings(groups), sections, ""


def make_report(study: Heading, sections: Sequence[Section], datasets: Sequence[str]) -> Report:
    """`datasets` names the BDS, then ADSL if there is one."""
    outputs, counts, program = [], Counter[str](), f"rtbmi {version('rtbmi')}"
    for output, about, subtitle in _outputs(sections, datasets[0]):
        counts[output.kind] += 1
        outputs.append(
            replace(
                output,
                analysis=about[0].analysis.id if subtitle else "",
                number=str(counts[output.kind]),
                subtitle=subtitle,
                population=_population(about),
                source=f"Source: {', '.join(datasets)}. {validation_tables.analyses_named(about)}. Program: {program}.",
            )
        )
    return Report(study, outputs)
