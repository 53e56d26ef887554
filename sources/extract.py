"""`read_data` reads each of a study's datasets once, for all of the analyses that use it.

A dataset is known by its role, which is "bds", "adsl", or what `role_of` makes of its name in [data.datasets].
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError, nearest, quoted, raise_errors
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Database, File, Form, Study
from rtbmi.schemas.study.data import role_of
from rtbmi.sources.adam.columns import columns_read
from rtbmi.sources.blinding import HARMLESS, blinded_table, check_blinded_study, columns_while_blind
from rtbmi.sources.machine.system import last_part
from rtbmi.sources.raw_table import ReadRequest
from rtbmi.sources.readers.files import read_file
from rtbmi.sources.readers.to_table import frame_table
from rtbmi.sources.settings.study_file import StudyFile, resolve
from rtbmi.sources.table import Origin, StudyTables, Table, content_hash

Source = File | Database | pd.DataFrame


@dataclass(frozen=True)
class Extract:
    tables: StudyTables
    origins: dict[str, Origin] = field(default_factory=dict)  # by role; a frame has none


def _choose_sources(
    file: StudyFile, bds: pd.DataFrame | None, adsl: pd.DataFrame | None, datasets: Mapping[str, pd.DataFrame]
) -> tuple[dict[str, Source], dict[str, ReadRequest], list[Finding]]:
    """Return what to read and the request for it, by role and with ADSL last, and warnings of what is not read.

    A part of a study reads each of its datasets as the whole study does, so that it gets the same numbers.
    """
    data, used = file.study.data, file.study.analyses_by_role
    names = {role_of(name): name for name in (*datasets, *data.datasets)}
    listed = {role_of(name): source for name, source in data.datasets.items()}
    listed |= {role: source for role, source in (("bds", data.bds), ("adsl", data.adsl)) if source}
    if bds is not None and list(used) == ["bds"]:
        listed.pop("adsl", None)
    frames = {role_of(name): frame for name, frame in datasets.items()}
    frames |= {role: frame for role, frame in (("bds", bds), ("adsl", adsl)) if frame is not None}
    sources = {role: File(path=source) if isinstance(source, str) else source for role, source in listed.items()}
    available: dict[str, Source] = {**sources, **frames}
    raise_errors(check_datasets_exist(file, names, has_bds="bds" in available))
    chosen = {role: available[role] for role in (*used, "adsl") if role in available}

    unused = []
    for role in available:
        if role in chosen or role in file.as_written.analyses_by_role:
            continue
        if role in names:
            key, problem = "datasets", f'No analysis uses the dataset "{names[role]}", so it is not read.'
            remedy = "Name it as the `dataset` of an analysis, or remove it."
        else:
            key, problem = "bds", "Every analysis names another dataset, so this one is not read."
            remedy = "Remove it, or leave out `dataset` where it is meant."
        place = f"argument {key}" if role in frames else f"key data.{key}"
        unused.append(Finding(file.name, place, problem, remedy, "warning"))
    return chosen, _requests(file.as_written, chosen, names), unused


def check_datasets_exist(file: StudyFile, names: Mapping[str, str], has_bds: bool) -> Iterator[Finding]:
    """Yield an error for each analysis whose dataset is not there. `names` has each named dataset, by its role."""
    known = list(names.values())
    for analysis in file.study.analysis:
        place = f'analysis "{analysis.id}", key dataset'
        if analysis.dataset is None:
            if not (has_bds or known):
                yield Finding(file.name, "key data.bds", "No data are named.", "Add it.")
            elif not has_bds:
                remedy = f"Set dataset to one of {quoted(known)}, or add data.bds."
                yield Finding(file.name, place, "It names no dataset, and there is no data.bds.", remedy)
        elif role_of(analysis.dataset) not in names:
            likely = nearest(analysis.dataset, known)
            hint = f'Did you mean "{likely[0]}"? ' if likely else ""
            remedy = f"{hint}Add it to [data.datasets], which has {quoted(known) or 'none'}."
            if has_bds:
                remedy += " An analysis without this key uses data.bds."
            yield Finding(file.name, place, f'There is no dataset "{analysis.dataset}".', remedy)


def analyses_reading(study: Study, role: str) -> Sequence[Analysis]:
    return study.analysis if role == "adsl" else study.analyses_by_role[role]


def _requests(study: Study, sources: Mapping[str, Source], names: Mapping[str, str]) -> dict[str, ReadRequest]:
    """Return each source's request, with a qualifier where a named dataset shares its file's or table's name."""
    titles = {role: f"dataset {names[role]}" if role in names else role for role in sources}
    own_names = {}
    for role, source in sources.items():
        table = source.table if isinstance(source, Database) else None
        own_names[role] = (last_part(source.path) if isinstance(source, File) else table or titles[role]).casefold()
    times_used = Counter(own_names.values())
    shared = {name for role, name in own_names.items() if times_used[name] > 1 and role not in ("bds", "adsl")}
    return {role: _request(study, role, titles[role], own_names[role] in shared) for role in sources}


def _request(study: Study, role: str, name: str, shares_name: bool) -> ReadRequest:
    """Return which columns and parameters the study needs from one dataset."""
    columns, covariates, visits = set[str](), set[str](), set[str]()
    parameters = set[str | None]()
    for analysis in analyses_reading(study, role):
        columns.update(columns_read(study.columns, analysis))
        covariates.update(analysis.covariates, analysis.ancillary.covariates)
        visits.update(analysis.visits)
        parameters.add(analysis.parameter)
        parameters.update(analysis.ancillary.parameters)
    if study.study.blind:
        columns = columns_while_blind(study, analyses_reading(study, role))
    return ReadRequest(
        name=name,
        qualifier=f" ({name})" if shares_name else "",
        form=study.data,
        subject=study.columns.subject,
        columns=frozenset(map(match_key, columns)),
        others_kept=HARMLESS if study.study.blind else None,
        value=study.columns.value,
        baseline=study.columns.baseline,
        covariates=frozenset(map(match_key, covariates)),
        visits=frozenset(map(match_key, visits)),
        parameter_column="" if role == "adsl" else study.columns.parameter,
        parameters=frozenset(() if role == "adsl" else parameters),
    )


def _read_databases(
    file: StudyFile, sources: Mapping[str, Database], requests: Mapping[str, ReadRequest]
) -> tuple[dict[str, Table], dict[str, Origin], list[Finding]]:
    """Return the tables, their origins and the findings. Sources that have the same URL are read in one snapshot."""
    from rtbmi.sources.readers.database.connection import url_of
    from rtbmi.sources.readers.database.read import read_database  # SQLAlchemy is slow to import

    tables, origins, findings = dict[str, Table](), dict[str, Origin](), list[Finding]()
    urls = {}
    for role, source in sources.items():
        try:
            urls[role] = url_of(source, file.name, file.folder)
        except InputError as error:
            findings += error.findings
    for url in dict.fromkeys(urls.values()):
        sources_at_url = {role: sources[role] for role in urls if urls[role] == url}
        try:
            reading = read_database(url, sources_at_url, requests)
            tables |= reading.tables
            origins |= reading.origins
            findings += reading.findings
        except InputError as error:
            findings += error.findings
    return tables, origins, findings


def read_data(
    file: StudyFile,
    bds: pd.DataFrame | None = None,
    adsl: pd.DataFrame | None = None,
    datasets: Mapping[str, pd.DataFrame] | None = None,
    settle: float = 0,
) -> Extract:
    """Read the study's data, or raise an InputError with the findings of every source.

    A frame replaces the source of its name. The analyses of a `bds` frame do not use the study's own ADSL. `settle` is
    the seconds for which a file must have been left unchanged.
    """
    datasets = {} if datasets is None else datasets
    if not isinstance(datasets, Mapping) or not all(isinstance(name, str) for name in datasets):
        remedy = 'Pass them by name, as datasets={"advs": frame}.'
        raise InputError([Finding("datasets", "", "This is not a mapping of names to data frames.", remedy)])
    times_named = Counter(map(role_of, datasets))
    if repeated := [name for name in datasets if times_named[role_of(name)] > 1]:
        problem = f"The names {quoted(repeated)} differ only in case or padding."
        raise InputError([Finding("datasets", "", problem, "Rename one.")])
    check_blinded_study(file)
    chosen, requests, unused = _choose_sources(file, bds, adsl, datasets)

    tables, origins, findings = dict[str, Table](), dict[str, Origin](), list[Finding]()
    databases = {role: source for role, source in chosen.items() if isinstance(source, Database)}
    if databases:
        tables, origins, findings = _read_databases(file, databases, requests)
    for role, source in chosen.items():
        request = requests[role]
        try:
            if isinstance(source, File):
                path = resolve(file.folder, source.path)
                # What is set for this file alone outranks what is set for all of the study's data.
                own_settings = source.model_dump(include=set(Form.model_fields), exclude_none=True)
                form = request.form.model_copy(update=own_settings)
                request = replace(request, name=path.name + request.qualifier, form=form, sheet=source.sheet)
                tables[role], origins[role] = read_file(request, path, settle)
            elif not isinstance(source, Database):
                tables[role] = frame_table(request, source)
        except InputError as error:
            findings += error.findings
    # A finding that names no file is about the study file.
    raise_errors(finding if finding.file else replace(finding, file=file.name) for finding in findings)
    in_order = {role: tables[role] for role in chosen}
    if file.study.study.blind:
        in_order = {role: blinded_table(table, file.as_written) for role, table in in_order.items()}
        # A file's own hash would depend on the real arms.
        origins = {role: replace(each, sha256=content_hash(in_order[role].frame)) for role, each in origins.items()}
    return Extract(StudyTables(in_order, tuple(unused), bds_stands_alone=bds is not None and adsl is None), origins)
