"""These tasks take a study from its data to its deliverables."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from rtbmi.methods import subgroups
from rtbmi.methods.analyse import analyse_block
from rtbmi.methods.blinded import without_conclusions
from rtbmi.methods.imputation.draws import fit_model
from rtbmi.methods.impute import impute_block, strategy_block
from rtbmi.methods.inference.resampling import resample_chunk
from rtbmi.methods.monitoring.figures import Monitoring, monitor
from rtbmi.methods.pool import analyse_observed, pool_analysis
from rtbmi.methods.result import Result
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.locked_plan import LockedPlan
from rtbmi.schemas.outputs import Changes
from rtbmi.schemas.study import Study
from rtbmi.sources.adam.prepare import prepare
from rtbmi.sources.adam.prepared import Prepared
from rtbmi.sources.extract import Extract, read_data
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.tasks.step import Step, cache_of_task, retrying, software
from rtbmi.tlf.datasets.derivations import derivations_csv
from rtbmi.tlf.datasets.imputed import export_adam, export_imputed
from rtbmi.tlf.render.flaws import gathering_flaws


def read(file: StudyFile, settle: float = 0) -> Extract:
    """Read the study's data in a task that is never cached, since only reading can tell whether they have changed."""
    from prefect import Task  # a run that is wholly cached needs only VALIDATE
    from prefect.cache_policies import NO_CACHE

    def run() -> Extract:
        try:
            return read_data(file, settle=settle)
        except InputError as error:
            raise error.without_data() from None

    return Task(run, name="read", cache_policy=NO_CACHE, persist_result=False, **retrying())()


# These are the packages whose code each kind of step depends on.
METHODS = ("methods",)
EXPORTING = ("methods", "sources", "tlf")
REPORTING = ("methods", "sources", "templates", "tlf")

# A step's plan lacks the study-file keys that it does not read, so changing one of those leaves the step cached.
READ_ONLY_TO_POOL = (
    *("alpha", "better", "inference", "inference_listed", "interval", "margin", "must_state", "primary_by"),
    *("remarks", "resamples", "tipping"),
)
UNREAD_BY_RESAMPLING = (*READ_ONLY_TO_POOL, "variance")
UNREAD_BY_ANCOVA = (*READ_ONLY_TO_POOL, "bootstrap_imputations", "most_resample_draws", "plain_em")
UNREAD_BY_STRATEGY = (*UNREAD_BY_ANCOVA, "average", "contrasts", "interactions", "lsmeans", "variance")

VALIDATE = Step("validate", prepare, ("methods", "sources"))
# These are the steps of `methods/graph.py`.
STEPS: list[Step[Any]] = [
    Step("fit", fit_model, METHODS),
    Step("impute", impute_block, METHODS),
    Step("strategy", strategy_block, METHODS, UNREAD_BY_STRATEGY),
    Step("ancova", analyse_block, METHODS, UNREAD_BY_ANCOVA),
    Step("resample", resample_chunk, METHODS, UNREAD_BY_RESAMPLING),
    Step("pool", pool_analysis, METHODS),
    Step("mmrm", analyse_observed, METHODS),
    Step("subgroup mmrm", subgroups.analyse_observed_subgroup, METHODS),
    Step("subgroup ancova", subgroups.analyse_subgroup, METHODS, UNREAD_BY_ANCOVA),
    Step("subgroup pool", subgroups.pool_subgroup, METHODS),
    Step("subgroup left empty", subgroups.not_analysed, METHODS),
    Step("subgroups", subgroups.with_subgroups, METHODS),
    Step("without conclusions", without_conclusions, METHODS),
]
MONITOR = Step("monitor", monitor, METHODS)
EXPORT = Step("export", export_imputed, EXPORTING)
EXPORT_ADAM = Step("export-adam", export_adam, EXPORTING)
DERIVATIONS = Step("derivations", derivations_csv, EXPORTING)


@dataclass(frozen=True)
class Rendered:
    files: dict[str, bytes]  # by path within the run folder
    findings: tuple[Finding, ...]  # what the PDF lacks


def rendered(make_files: Callable[[], dict[str, bytes]]) -> Rendered:
    with gathering_flaws() as findings:
        files = make_files()
    return Rendered(files, tuple(findings))


def render(
    study: Study,
    prepared: Mapping[str, Prepared],
    results: Mapping[str, Result],
    datasets: Sequence[str],
    templates: Mapping[str, bytes],
    changes: Changes | None,
    monitoring: Monitoring | None,
    locked_plan: LockedPlan | None,
) -> Rendered:
    # WeasyPrint and matplotlib take seconds to import, which a cached report does not need.
    from rtbmi.tasks.drawing import CachingPress
    from rtbmi.tlf.deliverables import deliverables

    of_the_run = (datasets, templates, changes, monitoring, locked_plan)
    with closing(CachingPress(cache_of_task.get(), software(REPORTING))) as press:
        return rendered(lambda: deliverables(study, prepared, results, *of_the_run, press))


RENDER = Step("render", render, REPORTING)
