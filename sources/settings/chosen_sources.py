"""Which of a study's sources are read, which a data frame replaces, and what messages call each."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from rtbmi.schemas.findings import Finding, InputError, nearest, quoted, raise_errors
from rtbmi.schemas.study import Database, File
from rtbmi.schemas.study.data import role_of
from rtbmi.sources.machine.paths import last_part
from rtbmi.sources.settings.study_file import StudyFile


@dataclass(frozen=True)
class Chosen:
    source: File | Database | pd.DataFrame
    name: str  # "bds", "adsl" or "dataset advs": for a frame or a query, which has no name of its own
    qualifier: str = ""  # see `ReadRequest`


def choose_sources(
    file: StudyFile, bds: pd.DataFrame | None, adsl: pd.DataFrame | None, datasets: Mapping[str, pd.DataFrame]
) -> tuple[dict[str, Chosen], list[Finding]]:
    """What to read, by role and with ADSL last; and a warning for each dataset that no analysis uses."""
    data, used = file.study.data, file.study.analyses_by_role
    _check_frame_names(datasets)
    names = {role_of(name): name for name in (*datasets, *data.datasets)}
    listed = {role_of(name): source for name, source in data.datasets.items()}
    listed |= {role: source for role, source in (("bds", data.bds), ("adsl", data.adsl)) if source}
    if bds is not None and list(used) == ["bds"]:
        listed.pop("adsl", None)
    frames = {role_of(name): frame for name, frame in datasets.items()}
    frames |= {role: frame for role, frame in (("bds", bds), ("adsl", adsl)) if frame is not None}

    sources = {role: File(path=source) if isinstance(source, str) else source for role, source in listed.items()}
    available = {**sources, **frames}
    raise_errors(_unknown(file, names, has_bds="bds" in available))
    chosen = {
        role: Chosen(available[role], f"dataset {names[role]}" if role in names else role)
        for role in (*used, "adsl")
        if role in available
    }
    unused = [_unused(file, names.get(role), is_frame=role in frames) for role in available if role not in chosen]
    return _told_apart(chosen), unused


def _check_frame_names(datasets: Mapping[str, pd.DataFrame]) -> None:
    if not isinstance(datasets, Mapping) or not all(isinstance(name, str) for name in datasets):
        remedy = 'Pass them by name, as datasets={"advs": frame}.'
        raise InputError([Finding("datasets", "", "This is not a mapping of names to data frames.", remedy)])
    times_named = Counter(map(role_of, datasets))
    if repeated := [name for name in datasets if times_named[role_of(name)] > 1]:
        problem = f"The names {quoted(repeated)} differ only in case or padding."
        raise InputError([Finding("datasets", "", problem, "Rename one.")])


def _unknown(file: StudyFile, names: Mapping[str, str], has_bds: bool) -> Iterator[Finding]:
    """`names` has each named dataset, by its role."""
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


def _unused(file: StudyFile, name: str | None, is_frame: bool) -> Finding:
    """`name` is None for data.bds."""
    if name is None:
        key, problem = "bds", "Every analysis names another dataset, so this one is not read."
        remedy = "Remove it, or leave out `dataset` where it is meant."
    else:
        key, problem = "datasets", f'No analysis uses the dataset "{name}", so it is not read.'
        remedy = "Name it as the `dataset` of an analysis, or remove it."
    return Finding(file.name, f"argument {key}" if is_frame else f"key data.{key}", problem, remedy, "warning")


def _own_name(chosen: Chosen) -> str:
    if isinstance(chosen.source, File):
        return last_part(chosen.source.path).casefold()
    table = chosen.source.table if isinstance(chosen.source, Database) else None
    return (table or chosen.name).casefold()


def _told_apart(chosen: Mapping[str, Chosen]) -> dict[str, Chosen]:
    """Where a named dataset shares its file's or table's name with another source, each says which it is."""
    times_used = Counter(map(_own_name, chosen.values()))
    of_named_datasets = {_own_name(each) for role, each in chosen.items() if role not in ("bds", "adsl")}
    shared = {name for name in of_named_datasets if times_used[name] > 1}
    return {
        role: replace(each, qualifier=f" ({each.name})") if _own_name(each) in shared else each
        for role, each in chosen.items()
    }
