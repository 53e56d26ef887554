"""All of a study's analyses, and which of them use the same data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from rtbmi.methods.study_tables import result_tables
from rtbmi.schemas.outputs import Changes
from rtbmi.schemas.study import Study
from rtbmi.schemas.study.data import role_of
from rtbmi.tlf.results.section import Section


@dataclass(frozen=True)
class StudyResults:
    sections: Sequence[Section]  # in the study file's order
    by_dataset: Sequence[Sequence[Section]]  # the same, grouped by the subjects and values that they analyse
    sources: Sequence[str]  # the name of each dataset in order of first use, then of ADSL if there is one
    changes: Changes | None  # since the previous run, for a refresh
    settings: Study
    tables: Mapping[str, pd.DataFrame]  # the result tables, by file name

    @property
    def primary_first(self) -> list[Section]:
        """The sections, with that of the primary analysis moved to the front."""
        return sorted(self.sections, key=lambda section: section.analysis.id != self.settings.primary.id)

    def sources_of(self, sections: Sequence[Section]) -> list[str]:
        """The names of these analyses' datasets, then of ADSL if there is one."""
        roles = list(self.settings.analyses_by_role)
        used = dict.fromkeys(role_of(section.analysis.dataset) for section in sections)
        return [*(self.sources[roles.index(role)] for role in used), *self.sources[len(roles) :]]


def gather_study(
    study: Study, sections: Sequence[Section], sources: Sequence[str], changes: Changes | None
) -> StudyResults:
    selections = [section.analysis.selection.model_dump(exclude={"subgroups", "transform"}) for section in sections]
    handlings = [(section.analysis.strategy, section.analysis.is_mmrm) for section in sections]
    marked = []
    for position, section in enumerate(sections):
        same_data = [earlier for earlier in range(position) if selections[earlier] == selections[position]]
        marked.append(
            replace(
                section,
                repeats_selection=bool(same_data),
                repeats_strategies=any(handlings[earlier] == handlings[position] for earlier in same_data),
                has_testing=study.testing is not None,
            )
        )
    tables = result_tables(study, {section.analysis.id: section.result for section in sections})
    return StudyResults(marked, _by_dataset(marked), sources, changes, study, tables)


def _by_dataset(sections: Sequence[Section]) -> list[list[Section]]:
    groups: dict[object, list[Section]] = {}
    for section in sections:
        # These keys matter only if they set something aside or discard a value, which the rest of the key shows.
        shown_by_the_rest = {"covariates", "factors", "subgroups", "transform", "ancillary", "events"}
        selection = section.analysis.selection.model_dump_json(exclude=shown_by_the_rest)
        key = (selection, section.data.set_aside, section.trial.outcome.tobytes())
        groups.setdefault(key, []).append(section)
    return list(groups.values())
