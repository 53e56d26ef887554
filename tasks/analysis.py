"""The steps of `methods/graph.py` as tasks."""

from collections.abc import Callable
from typing import Any

from rtbmi.methods.analyse import analyse_block
from rtbmi.methods.imputation.draws import fit_model
from rtbmi.methods.impute import impute_block, strategy_block
from rtbmi.methods.inference.resampling import resample_chunk
from rtbmi.methods.pool import pool_analysis
from rtbmi.tasks.step import Step

METHODS = ("methods",)

# A step's plan lacks the study-file keys that it does not read, so changing one of those leaves the step cached.
UNREAD_BY_RESAMPLING = ("alpha", "better", "inference", "inference_listed", "margin", "resamples", "tipping")
UNREAD_BY_ANCOVA = (*UNREAD_BY_RESAMPLING, "bootstrap_imputations")
UNREAD_BY_STRATEGY = (*UNREAD_BY_ANCOVA, "lsmeans")

STEPS: list[Step[Any]] = [
    Step("fit", fit_model, METHODS),
    Step("impute", impute_block, METHODS),
    Step("strategy", strategy_block, METHODS, UNREAD_BY_STRATEGY),
    Step("ancova", analyse_block, METHODS, UNREAD_BY_ANCOVA),
    Step("resample", resample_chunk, METHODS, UNREAD_BY_RESAMPLING),
    Step("pool", pool_analysis, METHODS),
]


def step_of(function: Callable[..., object]) -> Step[Any]:
    return next(step for step in STEPS if step.function is function)
