"""The steps of an analysis are chained here. Start at `analysis_graph`.

    fit → impute → strategy → analyse → pool
    resample ────────────────────────────┘

A model of the observed values is one step in place of them all. Each subgroup column goes through them again. This is
the only place where they are chained. A `Runner` decides how each is carried out: directly, as `rtbmi.analyze` and
simulations do, or as a cached task of a flow.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from rtbmi.methods.analyse import analyse_block
from rtbmi.methods.blinded import without_conclusions
from rtbmi.methods.contract import observed_model
from rtbmi.methods.feasibility.data import check_subgroup_models
from rtbmi.methods.imputation.draws import fit_model
from rtbmi.methods.impute import impute_block, strategy_block
from rtbmi.methods.inference.resampling import chunks, resample_chunk
from rtbmi.methods.numerics.progress import expect, part_of
from rtbmi.methods.plan import Plan
from rtbmi.methods.pool import analyse_observed, pool_analysis
from rtbmi.methods.result import Result
from rtbmi.methods.subgroups import (
    analyse_observed_subgroup,
    analyse_subgroup,
    not_analysed,
    pool_subgroup,
    subgroup_plan,
    with_subgroups,
)
from rtbmi.schemas.study.method import RESAMPLING

StepFunction = Callable[..., object]
Outcome = Any  # A step gives its result, or a handle that stands for it. The graph only passes that on.


def call(label: str, function: StepFunction, *arguments: object) -> Outcome:
    return function(*arguments)


@dataclass(frozen=True)
class Runner:
    """This says how steps are carried out. By default each is called at once, in this thread."""

    step: Callable[..., Outcome] = call  # takes what `call` takes
    each: Callable[[Callable[[Any], Outcome], Iterable[Any]], Iterator[Outcome]] = map  # or a thread pool's `map`
    when_done: Callable[[Outcome, Callable[[], None]], None] = lambda outcome, callback: callback()


DIRECTLY = Runner()


def analysis_graph(plan: Plan, run: Runner = DIRECTLY, name: str = "") -> Outcome:
    """Run every step of an analysis and of its subgroups. The outcome is the analysis's `Result`."""
    if observed_model(plan.method):
        main = run.step(name, analyse_observed, plan)
    else:
        main = imputation_graph(plan, run, name, analyse_block, pool_analysis)
    subgroups = [
        subgroup_graph(subgroup_plan(plan, subgroup), run, f"{name} by {subgroup.name}")
        for subgroup in plan.trial.subgroups
    ]
    whole = run.step(name, with_subgroups, main, subgroups) if subgroups else main
    return run.step(name, without_conclusions, whole) if plan.method.dummy_arms else whole


def subgroup_graph(plan: Plan, run: Runner = DIRECTLY, name: str = "") -> Outcome:
    """Run the steps of a `subgroup_plan`. The outcome is its `SubgroupResult`."""
    if observed_model(plan.method):
        return run.step(name, analyse_observed_subgroup, plan)
    if faults := check_subgroup_models(plan):
        return run.step(name, not_analysed, plan, faults)
    return imputation_graph(plan, run, name, analyse_subgroup, pool_subgroup)


def imputation_graph(plan: Plan, run: Runner, name: str, analyse: StepFunction, pool: StepFunction) -> Outcome:
    """Run the steps from the fits to `pool`, and return its outcome. Subgroups and simulations bring their own."""
    fits = fit_models(plan, run)

    def analysed(block: range) -> Outcome:
        return run.step(name, analyse, plan, block, complete_block(plan, fits, block, run, name))

    def one_chunk(inference: str, chunk: range) -> Outcome:
        label = f"{name}, {inference} {chunk.start + 1}-{chunk.stop}"
        return run.step(label, resample_chunk, plan, inference, chunk, bool(plan.method.tipping))

    # Resamples take longest, so threads get them first.
    resampled = {}
    for kind in plan.method.inference:
        if kind in RESAMPLING:
            resampled[kind] = _in_parts(run, f"{name}, {kind}", partial(one_chunk, kind), chunks(plan, kind))
    blocks = list(_in_parts(run, f"{name}, imputations", analysed, plan.imputation_blocks))
    return run.step(name, pool, plan, fits, blocks, {kind: list(parts) for kind, parts in resampled.items()})


def fit_models(plan: Plan, run: Runner = DIRECTLY) -> dict[int, Outcome]:
    drawn, seed = plan.method.drawn, plan.method.seed
    fits = run.each(lambda sample: run.step(sample.name, fit_model, sample, drawn, seed), plan.samples.values())
    return dict(zip(plan.samples, fits, strict=True))


def complete_block(
    plan: Plan, fits: dict[int, Outcome], block: range, run: Runner = DIRECTLY, name: str = ""
) -> Outcome:
    draws, seed = bool(plan.method.drawn), plan.method.seed
    mar = [
        run.step(arm.name, impute_block, arm, fits.get(plan.model_of(arm)), block, draws, seed)
        for arm in plan.imputed_arms
    ]
    return run.step(name, strategy_block, plan, block, fits, mar)


def _in_parts(run: Runner, name: str, do: Callable[[range], Outcome], parts: list[range]) -> Iterator[Outcome]:
    """Do each of the parts by `run.each`, and count their progress as one piece of work."""
    work = expect(name, parts[-1].stop)

    def counted(numbers: range) -> Outcome:
        with part_of(work, len(numbers)) as part:
            outcome = do(numbers)
        run.when_done(outcome, part.finish)
        return outcome

    return run.each(counted, parts)


def run_analysis(plan: Plan, run: Runner = DIRECTLY, name: str = "") -> Result:
    """Return the analysis's result. The runner must give results, and not handles."""
    result: Result = analysis_graph(plan, run, name)
    return result
