"""The steps of `methods/graph.py` as tasks."""

from collections.abc import Callable
from typing import Any

from rtbmi.methods.analyse import analyse_block
from rtbmi.methods.imputation.draws import fit_model
from rtbmi.methods.impute import impute_block, strategy_block
from rtbmi.methods.inference.resampling import resample_chunk
from rtbmi.methods.pool import analyse_observed, pool_analysis
from rtbmi.methods.subgroups import (
    analyse_observed_subgroup,
    analyse_subgroup,
    not_analysed,
    pool_subgroup,
    with_subgroups,
)
from rtbmi.tasks.step import Step

METHODS = ("methods",)

# A step's plan lacks the study-file keys that it does not read, so changing one of those leaves the step cached.
READ_ONLY_TO_POOL = (
    *("alpha", "better", "inference", "inference_listed", "interval", "margin", "must_state", "primary_by"),
    *("remarks", "resamples", "tipping"),
)
UNREAD_BY_RESAMPLING = (*READ_ONLY_TO_POOL, "variance")
UNREAD_BY_ANCOVA = (*READ_ONLY_TO_POOL, "bootstrap_imputations", "most_resample_draws", "plain_em")
UNREAD_BY_STRATEGY = (*UNREAD_BY_ANCOVA, "average", "contrasts", "interactions", "lsmeans", "variance")

STEPS: list[Step[Any]] = [
    Step("fit", fit_model, METHODS),
    Step("impute", impute_block, METHODS),
    Step("strategy", strategy_block, METHODS, UNREAD_BY_STRATEGY),
    Step("ancova", analyse_block, METHODS, UNREAD_BY_ANCOVA),
    Step("resample", resample_chunk, METHODS, UNREAD_BY_RESAMPLING),
    Step("pool", pool_analysis, METHODS),
    Step("mmrm", analyse_observed, METHODS),
    Step("subgroup mmrm", analyse_observed_subgroup, METHODS),
    Step("subgroup ancova", analyse_subgroup, METHODS, UNREAD_BY_ANCOVA),
    Step("subgroup pool", pool_subgroup, METHODS),
    Step("subgroup left empty", not_analysed, METHODS),
    Step("subgroups", with_subgroups, METHODS),
]


def step_of(function: Callable[..., object]) -> Step[Any]:
    return next(step for step in STEPS if step.function is function)
