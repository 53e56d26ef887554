"""One analysis as a graph of tasks."""

from rtbmi.flows.task_graph import Work
from rtbmi.methods.inference.resampling import chunks
from rtbmi.methods.plan import make_plan
from rtbmi.methods.result import Result
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Analysis
from rtbmi.tasks import analysis as tasks
from rtbmi.tasks.store import Stored


def submit_analysis(work: Work, analysis: Analysis, data: Trial) -> tuple[Stored[Result], list[Stored[list[Floats]]]]:
    """Returns its result, and the completed data of each block of imputations."""
    name, method, trial = analysis.id, analysis.method, work.put(data)
    plan = make_plan(data, method)
    # Each task is given only the keys that it reads, so changing another leaves it cached.
    repeated = method.without("alpha", "better", "inference", "inference_listed", "margin", "resamples", "tipping")
    analysed = repeated.without("bootstrap_imputations")
    imputed = analysed.without("lsmeans")

    fits = {
        model: work.submit(tasks.fit, sample.name, work.put(sample), method.drawn, method.seed)
        for model, sample in plan.samples.items()
    }
    arms, completed, blocks = [(arm, work.put(arm)) for arm in plan.imputed_arms], [], []
    for block in plan.imputation_blocks:
        mar = [
            work.submit(
                tasks.impute,
                arm.name,
                stored,
                fits.get(plan.model_of(arm)),
                block,
                bool(method.drawn),
                method.seed,
            )
            for arm, stored in arms
        ]
        completed.append(work.submit(tasks.follow_strategy, name, trial, imputed, block, fits, mar))
        blocks.append(work.submit(tasks.ancova, name, trial, analysed, block, completed[-1]))
    resampled = {
        kind: [
            work.submit(
                tasks.resample_chunk,
                f"{name}, {kind} {chunk.start + 1}-{chunk.stop}",
                trial,
                repeated,
                kind,
                chunk,
                bool(method.tipping),
            )
            for chunk in chunks(plan, kind)
        ]
        for kind in method.inference
        if kind != "rubin"
    }
    return work.submit(tasks.pool, name, trial, method, fits, blocks, resampled), completed
