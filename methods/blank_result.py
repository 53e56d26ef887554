"""A blank result has every row that an analysis will have, and is made with no fit. Start at `blank_result`.

The analysis plan gives it to the report's builders, to learn what their tables will look like. One arbitrary number
stands for every estimate, and is masked afterwards. No conclusion is drawn from it.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.analyse import KEPT_ENDPOINTS
from rtbmi.methods.contract import Quantity, Tipping, interactions_of, observed_model
from rtbmi.methods.inference.inferences import primary_inference
from rtbmi.methods.inference.resampling import drawn_per_resample
from rtbmi.methods.inference.results_table import row_labels
from rtbmi.methods.plan import Plan, quantities_in
from rtbmi.methods.result import Diagnostics, ModelFit, Resampling, Result, TippingTables
from rtbmi.methods.strategies.registry import strategies_named
from rtbmi.methods.tipping import OWN, REFERENCE, Shifted, joined_tables, shifted_comparisons
from rtbmi.methods.tipping_refits import refitted, thinned
from rtbmi.methods.trial import Floats
from rtbmi.schemas.results import COLUMNS, SUBGROUP_COLUMNS
from rtbmi.schemas.study.method import RESAMPLING

CONCLUSION = "[conclusion]"
NUMBERS = ("estimate", "se", "df", "lower", "upper", "p_value", "mc_error", "fmi", "p_noninferiority")

Row = dict[str, Any]


def blank_result(plan: Plan, number: float) -> Result:
    """Return a result in which each number is `number`, which must lie between 0 and 1 to serve as a p-value."""
    trial, method = plan.trial, plan.method
    imputes, subjects = not observed_model(method), len(trial.arm)
    primary = primary_inference(plan, method.inference)
    blank = dict.fromkeys(NUMBERS, number)
    rows = [_row(plan, each, name, primary) | blank for name in method.inference for each in plan.quantities]
    of_subgroups = [row | blank for row in _subgroup_rows(plan, primary)]
    values = np.where(plan.left_out, np.nan, np.full(trial.outcome.shape, number))
    return Result(
        table=pd.DataFrame(rows, columns=COLUMNS[1:]),
        diagnostics=Diagnostics(
            models=tuple(_models(plan)),
            resampling=tuple(_resampling(plan, name) for name in method.inference if name in RESAMPLING),
            cross_check=0.0,
            primary=primary,
            inference_listed=method.inference_listed,
        ),
        imputed_mean=values[:, -1],
        imputed_sd=values[:, -1],
        endpoints=np.full((subjects, min(method.drawn or 1, KEPT_ENDPOINTS)), number),
        strategy=plan.strategy,
        imputed_by=plan.imputed_by if imputes else np.full(trial.outcome.shape, ""),
        findings=(),
        tipping=joined_tables(grids) if (grids := list(_tipping(plan, primary, number))) else None,
        subgroups=pd.DataFrame(of_subgroups, columns=SUBGROUP_COLUMNS[1:]) if of_subgroups else None,
        subgroup_shifts=np.zeros(len(of_subgroups)),
        completed=values if method.draws_nothing else None,
    )


def _row(plan: Plan, quantity: Quantity, inference: str, primary: str) -> Row:
    """Return a row of results.csv with all but its numbers."""
    return {
        **row_labels(plan.trial, quantity, inference),
        "conclusion": CONCLUSION if quantity.measure.compares_arms else None,
        "primary": inference == primary,
        "responder": quantity.variable or np.nan,
    }


def _subgroup_rows(plan: Plan, primary: str) -> Iterator[Row]:
    """Yield each subgroup's rows under the primary inference, which is the only one that the report shows."""
    for column in plan.trial.subgroups:
        shared = {"visit": plan.trial.visits[-1], "inference": primary, "primary": True, "subgroup": column.name}
        for quantity in quantities_in(plan.trial, plan.method, 0, column):
            yield _row(plan, quantity, primary, primary) | shared | {"level": quantity.level}
        for tested in interactions_of(plan.method):
            yield shared | {"quantity": tested.estimator.interaction, "responder": tested.variable or np.nan}


def _may_have_gaps(plan: Plan) -> bool:
    return len(plan.trial.visits) > 1 or bool(plan.trial.ancillary)


def _models(plan: Plan) -> Iterator[ModelFit]:
    """Yield the imputation models that some data would call for."""
    method, strategies = plan.method, strategies_named(plan.method)
    starts_from_mar = any(each.uses_mar or each.spares_reference for each in strategies)
    if observed_model(method) or method.draws_nothing or not (starts_from_mar or len(plan.trial.visits) > 1):
        return
    keeps_later_values = any(kind.date and kind.after == "keep" for kind in method.event_kinds)
    is_also_on_treatment = keeps_later_values and any(each.starts_on_treatment for each in strategies)
    names = ["all arms"] if method.model == "common" else plan.trial.arms
    for on_treatment, name in product([False, True] if is_also_on_treatment else [False], names):
        yield ModelFit(name, int(_may_have_gaps(plan)), 0, 0.0, 0, on_treatment)


def _resampling(plan: Plan, inference: str) -> Resampling:
    drawn = drawn_per_resample(plan.method, inference)
    resamples = plan.method.resamples if inference == "bootstrap" else len(plan.trial.arm)
    return Resampling(inference, resamples, 0, drawn, from_ml_fit=bool(drawn) and _may_have_gaps(plan))


def _tipping(plan: Plan, primary: str, number: float) -> Iterator[TippingTables]:
    """Yield the grid and the tipping points of each quantity that has them, under the primary inference."""
    for estimator, shifted in product(plan.estimators, shifted_comparisons(plan) if plan.method.tipping else ()):
        quantities: Sequence[Quantity] = [shifted.of_means]
        if not isinstance(estimator.tipping, Tipping):
            quantities, shifted = refitted(plan, estimator, shifted), thinned(shifted, plan)
        for quantity in quantities:
            yield _grid(plan, shifted, _row(plan, quantity, primary, primary) | dict.fromkeys(NUMBERS, number))


def _grid(plan: Plan, shifted: Shifted, row: Row) -> TippingTables:
    deltas: dict[str, Floats] = {"delta_arm": shifted.cells[:, OWN], "delta_reference": shifted.cells[:, REFERENCE]}
    names = {OWN: row["arm"], REFERENCE: plan.trial.arms[plan.trial.reference]}
    points = [
        pd.DataFrame(row | {"shifted": names[side], "delta": row["estimate"], "other_delta": others})
        for side, others in shifted.searches.items()
    ]
    return TippingTables(pd.DataFrame(row | deltas | {"holds": True}), pd.concat(points, ignore_index=True))
