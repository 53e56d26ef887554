"""One analysis from end to end, in this process. The Prefect flow chains the same steps as tasks."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rtbmi.methods.draws import Fit, fit_model
from rtbmi.methods.inference import conclude
from rtbmi.methods.plan import Plan
from rtbmi.methods.resample import chunks, resample_chunk
from rtbmi.methods.result import Result
from rtbmi.methods.steps import analyse_block, impute_block, strategy_block
from rtbmi.methods.trial import Floats

Map = Callable[[Callable[[range], Any], Iterable[range]], Iterator[Any]]


def fit_models(plan: Plan) -> dict[int, Fit]:
    return {arm: fit_model(sample, plan.method.drawn, plan.method.seed) for arm, sample in plan.samples.items()}


def complete_block(plan: Plan, fits: dict[int, Fit], block: range) -> list[Floats]:
    draw, seed = bool(plan.method.drawn), plan.method.seed
    return strategy_block(plan, block, [impute_block(a, fits.get(a.number), block, draw, seed) for a in plan.arms])


def run_analysis(plan: Plan, spread: Map = map) -> Result:
    """`spread` is `map`, or a thread pool's."""

    def resample(inference: str) -> Iterator[Any]:
        return spread(lambda chunk: resample_chunk(plan, inference, chunk), chunks(plan, inference))

    resampling = {name: resample(name) for name in plan.method.inference if name != "rubin"}
    fits = fit_models(plan)
    blocks = spread(lambda block: analyse_block(plan, block, complete_block(plan, fits, block)), plan.imputation_blocks)
    return conclude(plan, fits, list(blocks), {name: list(parts) for name, parts in resampling.items()})
