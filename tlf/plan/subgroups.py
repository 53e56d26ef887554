"""An analysis's subgroups as their table and figure see them, and the footnotes that both have."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.trial import Flags, Term
from rtbmi.tlf.results.section import ResultRow, Section
from rtbmi.tlf.text.appendix.estimates import interaction_test, subgroup_return_notes
from rtbmi.tlf.text.numbers import p_value
from rtbmi.tlf.text.terms import INFERENCES, join_with_and


@dataclass(frozen=True)
class Level:
    name: str
    members: Flags  # (n,)
    rows: dict[tuple[str, str], ResultRow]  # by quantity, and arm or contrast


@dataclass(frozen=True)
class Subgroup:
    """One column's results, under its primary inference."""

    label: str
    levels: list[Level]
    interaction: ResultRow


def subgroups_of(section: Section) -> list[Subgroup]:
    return [_subgroup(section, column) for column in section.trial.subgroups]


def _subgroup(section: Section, column: Term) -> Subgroup:
    table = section.result.subgroups
    assert table is not None  # as the trial has subgroups
    *estimates, interaction = table[(table["subgroup"] == column.name) & table["primary"]].itertuples()
    levels = []
    for name in dict.fromkeys(str(row.level) for row in estimates):
        rows = {(str(row.quantity), str(row.arm)): row for row in estimates if row.level == name}
        levels.append(Level(name, column.as_recorded == name, rows))
    return Subgroup(section.data.labels[column.name.upper()], levels, interaction)


def interaction_text(section: Section, subgroup: Subgroup) -> str:
    """It names the inference only where the main analysis's could not be used."""
    test = subgroup.interaction
    shown = p_value(test.p_value)
    text = f"p {shown[0]} {shown[1:]}" if shown[0] in "<>" else f"p = {shown}"
    if np.isnan(test.p_value):
        text = "not tested"
    other = f" ({INFERENCES[test.inference]})" if test.inference != section.primary_inference else ""
    return f"interaction {text}{other}"


def subgroup_notes(section: Section, subgroups: list[Subgroup]) -> list[str]:
    model = "MMRM" if section.analysis.is_mmrm else "imputation and analysis of covariance"
    if section.analysis.estimator == "direct":
        model = "analysis by the direct estimator"
    tests = dict.fromkeys(interaction_test(section, subgroup.interaction.inference) for subgroup in subgroups)
    notes = [
        f"Each subgroup has its own {model}, with a mean for each arm and level, at the level's covariate means. "
        f"Inference: {INFERENCES[section.primary_inference]}. "
        f"The interaction, over all arms, is by {join_with_and(list(tests))}. Nothing is adjusted for multiplicity."
    ]
    notes[0] = " ".join([notes[0], *subgroup_return_notes(section)])
    rows = (row for subgroup in subgroups for level in subgroup.levels for row in level.rows.values())
    if any(np.isnan(row.estimate) for row in rows):
        notes.append("NE = not estimable, as where a level is too small; the findings give the reason.")
    return notes
