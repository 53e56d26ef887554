"""One subgroup column's rows of subgroups.csv, and their place in the result of the whole analysis."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.estimators.means import over_arms
from rtbmi.methods.inference.inferences import Inferences, primary_inference
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.inference.results_table import result_rows
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Result
from rtbmi.methods.subgroups.findings import about_levels, cannot_analyse, in_subgroup
from rtbmi.methods.subgroups.interaction import NO_TEST, Test
from rtbmi.methods.subgroups.subgroup_plan import large_enough
from rtbmi.methods.trial import Term
from rtbmi.schemas.findings import Finding
from rtbmi.schemas.results import SUBGROUP_COLUMNS

NUMBERS = ("estimate", "se", "df", "lower", "upper", "p_value", "mc_error", "fmi", "p_noninferiority")


@dataclass(frozen=True)
class SubgroupResult:
    rows: list[dict[str, Any]]  # for each inference, the plan's quantities and then the interaction
    findings: tuple[Finding, ...]


def subgroup_result(
    plan: Plan, inferences: Inferences, primary: str, tests: Mapping[str, Test], findings: Iterable[Finding] = ()
) -> SubgroupResult:
    """`tests` are of the interaction, by inference. `findings` are about the models, and name no subgroup yet."""
    assert plan.subgroup
    rows = _rows(plan, plan.subgroup, inferences, primary, tests)
    found = (*about_levels(plan, plan.subgroup, primary, [row for row in rows if row["primary"]]), *findings)
    return SubgroupResult(rows, tuple(in_subgroup(plan.subgroup, finding) for finding in found))


def not_analysed(plan: Plan, faults: Sequence[Finding]) -> SubgroupResult:
    """Empty rows and a warning, since a subgroup stops nothing."""
    assert plan.subgroup
    made, nothing = plan.method.inference, np.full(len(plan.quantities), np.nan)
    inferences = Inferences(nothing, nothing, dict.fromkeys(made, Pooled(nothing, nothing)), {}, ())
    rows = _rows(plan, plan.subgroup, inferences, primary_inference(plan, made), dict.fromkeys(made, NO_TEST))
    return SubgroupResult(rows, (in_subgroup(plan.subgroup, cannot_analyse(faults[0])),))


def _rows(
    plan: Plan, subgroup: Term, inferences: Inferences, primary: str, tests: Mapping[str, Test]
) -> list[dict[str, Any]]:
    uses_arm = np.array([each.weights != 0 for each in over_arms(plan.trial, plan.method)])  # (C, A)
    all_rows, rows = result_rows(plan, inferences, primary), []
    for inference, test in tests.items():
        is_too_small = (~large_enough(plan, subgroup, inference) @ uses_arm.T).ravel()  # (Q,)
        own_rows = [row for row in all_rows if row["inference"] == inference]
        for row, quantity, too_small in zip(own_rows, plan.quantities, is_too_small, strict=True):
            shown = _emptied(row) if too_small or np.isnan(row["lower"]) else row
            rows.append({**shown, "subgroup": subgroup.name, "level": quantity.level})

        of_no_arm = {"quantity": "interaction", "arm": None, "reference": None, "conclusion": None, "level": None}
        rows.append({**_emptied(rows[-1]), **of_no_arm, "df": test.df, "p_value": test.p_value})
    return rows


def _emptied(row: dict[str, Any]) -> dict[str, Any]:
    return {**row, **dict.fromkeys(NUMBERS, np.nan), "conclusion": row["conclusion"] and "not estimable"}


def with_subgroups(main: Result, subgroups: Sequence[SubgroupResult]) -> Result:
    table = pd.DataFrame([row for subgroup in subgroups for row in subgroup.rows], columns=SUBGROUP_COLUMNS[1:])
    findings = (finding for subgroup in subgroups for finding in subgroup.findings)
    return replace(main, subgroups=table, findings=(*main.findings, *findings))
