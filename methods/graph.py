"""One analysis from end to end, in this process. The Prefect flow chains the same steps as tasks."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rtbmi.methods.imputation.draws import Fit, fit_model
from rtbmi.methods.impute import analyse_block, impute_block, strategy_block
from rtbmi.methods.inference.resampling import chunks, resample_chunk
from rtbmi.methods.plan import Plan
from rtbmi.methods.pool import conclude
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Floats

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # `map`, or a thread pool's


def fit_models(plan: Plan, spread: Map = map) -> dict[int, Fit]:
    fits = spread(lambda sample: fit_model(sample, plan.method.drawn, plan.method.seed), plan.samples.values())
    return dict(zip(plan.samples, fits, strict=True))


def complete_block(plan: Plan, fits: dict[int, Fit], block: range) -> list[Floats]:
    draw, seed = bool(plan.method.drawn), plan.method.seed
    mar = [impute_block(arm, fits.get(plan.model_of(arm)), block, draw, seed) for arm in plan.imputed_arms]
    return strategy_block(plan, block, fits, mar)


def run_analysis(plan: Plan, spread: Map = map) -> Result:
    def resample(inference: str) -> Iterator[Any]:
        return spread(
            lambda chunk: resample_chunk(plan, inference, chunk, bool(plan.method.tipping)), chunks(plan, inference)
        )

    fits = fit_models(plan, spread)
    resampling = {str(name): resample(name) for name in plan.method.inference if name != "rubin"}
    blocks = spread(lambda block: analyse_block(plan, block, complete_block(plan, fits, block)), plan.imputation_blocks)
    return conclude(plan, fits, list(blocks), {name: list(parts) for name, parts in resampling.items()})
