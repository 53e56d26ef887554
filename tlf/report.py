"""A study's report is put together from the builders that schemas/outputs.py registers. Start at `make_report`."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pkgutil import resolve_name

from rtbmi.methods.numerics.progress import working
from rtbmi.methods.wording import Description, lower_first
from rtbmi.schemas import outputs as registry
from rtbmi.tlf.model import PAPERS, Output, Report
from rtbmi.tlf.numbering import number_the_rest, with_sponsors_settings
from rtbmi.tlf.overview.first_page import first_page
from rtbmi.tlf.results import Section, StudyResults
from rtbmi.tlf.text import headings
from rtbmi.tlf.text.terms import conditions_named

# The tables that state conclusions, and so show the cautions. Each estimator's own table does too.
WITH_CONCLUSIONS = ("testing", "summary", "primary", "earlier-visits", "visits", "subgroups", "tipping")

# An output's name, and a call of its builder, which is made only when its outputs are asked for.
Build = tuple[str, Iterator[Output]]


def make_report(
    results: StudyResults,
    names: Collection[str] | None = None,
    before_figures: Callable[[Report], object] | None = None,
) -> Report:
    """Return the report. With `names`, it has only those outputs of the registry, and no numbers but the sponsor's.

    Figures are slow to build, so they come last. `before_figures` is given the rest of the report in the meantime.
    """
    builds = [(name, build) for name, build in _builds(results) if names is None or name in names]
    built: list[list[Output]] = [[] for _ in builds]  # in the report's order
    with working("Building the tables and figures", len(builds)) as work:

        def build_all(of_figures: bool) -> None:
            for outputs, (name, build) in zip(built, builds, strict=True):
                if name.endswith("-figure") == of_figures:
                    outputs += build
                    work.advance(1)

        build_all(of_figures=False)
        if before_figures:
            before_figures(_put_together(results, chain(*built), is_numbered=names is None))
        build_all(of_figures=True)
    report = _put_together(results, chain(*built), is_numbered=names is None)
    if names is not None:
        return report
    overview = first_page(results, report.outputs, report.paper)
    return replace(report, first_page=overview, notice=headings.notice(results))


def _put_together(results: StudyResults, built: Iterable[Output], is_numbered: bool) -> Report:
    settings = results.settings.report
    outputs = [_with_its_context(output, results) for output in _without_repeats(built)]
    outputs = with_sponsors_settings(outputs, settings)
    outputs = number_the_rest(outputs) if is_numbered else outputs
    return Report(headings.study_header(results), PAPERS[settings.paper], outputs)


def _builds(study: StudyResults) -> Iterator[Build]:
    if study.monitoring:
        subtitle = f"{study.monitoring.follow_up.parameter}, in all arms together"
        yield from _build(registry.MONITORING, study, study.monitoring, about=(), subtitle=subtitle)
    yield from _build(registry.OF_THE_RUN, study, about=study.sections)
    if not study.sections:  # It is too early for a blinded trial's analyses.
        return
    yield from _build(registry.OF_THE_STUDY, study, about=study.sections)
    for section in study.sections:
        for dataset in study.by_dataset:
            if dataset[0] is section:
                subtitle = section.data.parameter
                if len(study.by_dataset) > 1:
                    subtitle += f" ({lower_first(headings.analyses_named(dataset))})"
                yield from _build(registry.OF_EACH_DATASET, dataset, about=dataset, subtitle=subtitle)
        subtitle = headings.distinct_subtitle(section, study)
        yield from _build(registry.OPENING_EACH_ANALYSIS, section, about=[section], subtitle=subtitle)
        # The table of the means has a trend's test too, so the trend's own table can follow it.
        later = [each for each in section.trends if each is not section.leading[0]]
        yield from _own_tables(section, [each for each in section.descriptions[1:] if each not in later], subtitle)
        for name, build in _build(registry.OF_EACH_ANALYSIS, section, about=[section], subtitle=subtitle):
            yield name, build
            if name == "visits":
                yield from _own_tables(section, later, subtitle)
        for arm in section.arms_and_contrasts:
            if arm != section.reference:
                yield from _build(registry.OF_EACH_COMPARISON, section, arm, about=[section], subtitle=subtitle)
    for dataset in study.by_dataset:
        subtitle, population = dataset[0].data.parameter, dataset[0].analysis.population
        if isinstance(population, dict):
            subtitle += f", in subjects with {conditions_named(population)}"
        yield from _build(registry.LISTINGS, dataset, about=dataset, subtitle=subtitle)
    yield from _build(registry.APPENDICES, study, about=study.sections)


def _own_tables(section: Section, descriptions: Iterable[Description], subtitle: str) -> Iterator[Build]:
    for description in descriptions:
        own_table = {description.estimator.key: registry.OF_EACH_ESTIMATOR}
        yield from _build(own_table, section, description, about=[section], subtitle=subtitle)


def _build(
    part: Mapping[str, str], *arguments: object, about: Sequence[Section], subtitle: str = ""
) -> Iterator[Build]:
    """Call each builder of one part of the registry with `arguments`, and name what it yields."""
    analyses = tuple(section.analysis.id for section in about)

    def named(name: str, path: str) -> Iterator[Output]:
        for output in resolve_name(f"rtbmi.tlf.{path}")(*arguments):
            yield replace(output, name=name, subtitle=output.subtitle or subtitle, analyses=output.analyses or analyses)

    return ((name, named(name, path)) for name, path in part.items())


def _without_repeats(outputs: Iterable[Output]) -> list[Output]:
    """Return the outputs with one figure of discontinuation for all the datasets that give the same one."""
    kept: list[Output] = []
    for output in outputs:
        same = [i for i, each in enumerate(kept) if (each.body, each.footnotes) == (output.body, output.footnotes)]
        if same and output.name == "discontinuation-figure":
            first = kept[same[0]]
            kept[same[0]] = replace(first, subtitle="", analyses=(*first.analyses, *output.analyses))
        else:
            kept.append(output)
    return kept


def _with_its_context(output: Output, study: StudyResults) -> Output:
    """Return the output with its population, its source, and any cautions on what it shows."""
    about = [section for section in study.sections if section.analysis.id in output.analyses]
    if study.monitoring and not about:
        population = headings.population_name(study.whole.primary, study.monitoring.follow_up.labels)
        return replace(output, population=population, source=headings.source_line(", ".join(study.sources)))
    source = headings.source_line(f"{', '.join(study.sources_of(about))}. {headings.analyses_named(about)}")
    footnotes = output.footnotes
    if output.name in WITH_CONCLUSIONS or registry.registered_outputs()[output.name] == registry.OF_EACH_ESTIMATOR:
        footnotes = [*headings.caution_notes(study, about, output.name == "testing"), *footnotes]
    return replace(output, population=headings.populations_named(about), source=source, footnotes=footnotes)


# The command line imports this module while its server starts, so the builders' libraries load during that wait too.
for _path in registry.registered_outputs().values():
    resolve_name(f"rtbmi.tlf.{_path}")
