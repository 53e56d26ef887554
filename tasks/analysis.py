"""The tasks of one analysis."""

from collections.abc import Mapping, Sequence

from rtbmi.methods import impute as steps
from rtbmi.methods import pool as inference
from rtbmi.methods.arms import Arm
from rtbmi.methods.imputation import draws
from rtbmi.methods.inference import resampling as resample
from rtbmi.methods.plan import make_plan
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Method
from rtbmi.tasks.step import step


@step("fit", "methods")
def fit(sample: draws.Sample, imputations: int, seed: int) -> draws.Fit:
    return draws.fit_model(sample, imputations, seed)


@step("impute", "methods")
def impute(arm: Arm, fit: draws.Fit | None, block: range, draw: bool, seed: int) -> Floats:
    return steps.impute_block(arm, fit, block, draw, seed)


@step("strategy", "methods")
def follow_strategy(
    trial: Trial, method: Method, block: range, fits: Mapping[int, draws.Fit], mar: Sequence[Floats]
) -> list[Floats]:
    return steps.strategy_block(make_plan(trial, method), block, fits, mar)


@step("ancova", "methods")
def ancova(trial: Trial, method: Method, block: range, completed: Sequence[Floats]) -> steps.Analysed:
    return steps.analyse_block(make_plan(trial, method), block, completed)


@step("resample", "methods")
def resample_chunk(trial: Trial, method: Method, kind: str, chunk: range, tipping: bool) -> resample.Replicates:
    return resample.resample_chunk(make_plan(trial, method), kind, chunk, tipping)


@step("pool", "methods")
def pool(
    trial: Trial,
    method: Method,
    fits: Mapping[int, draws.Fit],
    blocks: Sequence[steps.Analysed],
    resampled: Mapping[str, Sequence[resample.Replicates]],
) -> Result:
    return inference.conclude(make_plan(trial, method), fits, blocks, resampled)
