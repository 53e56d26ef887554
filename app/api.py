"""The Python API runs the same analyses as a flow, but it needs no Prefect and writes no files."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import Any

import pandas as pd

from rtbmi.methods.graph import Outcome, Runner, run_analysis
from rtbmi.methods.numerics.batches import cores, one_blas_thread
from rtbmi.methods.numerics.progress import result_of, watching, working
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Result
from rtbmi.methods.study_tables import result_tables
from rtbmi.progress import Progress, showing_progress
from rtbmi.results import Analysed, Results
from rtbmi.schemas.findings import Finding
from rtbmi.sources.extract import read_data
from rtbmi.sources.machine.garbage import collecting_rarely
from rtbmi.sources.settings.study_file import StudyFile, load_study
from rtbmi.sources.validate import findings_of, monitoring_of, passing_over, validate_study

__all__ = ["Progress", "Results", "analyze", "run_analyses"]


def analyze(
    study: str | Path | Mapping[str, Any],
    bds: pd.DataFrame | None = None,
    adsl: pd.DataFrame | None = None,
    datasets: Mapping[str, pd.DataFrame] | None = None,
    *,
    progress: bool | Callable[[Progress], object] | None = None,
) -> Results:
    """Run every analysis of a study, given as a path or as a mapping laid out like the study file.

    Data frames replace the study's [data], and `datasets` has them by the names that analyses give as `dataset`.
    Bad input raises `InputError`, which carries all findings.

    Long work shows its progress on a terminal or in a notebook. `progress=False` never does, and `True` does in a log
    too. A function is given a `Progress` for each piece of work under way, a few times a second, from another thread.
    """
    with showing_progress(progress), collecting_rarely():  # The first call imports statsmodels and much of pandera.
        file = load_study(study)
        data = read_data(file, bds, adsl, datasets).tables
        sources, validated = data.names, validate_study(file, data)
        del data  # the rows as read, which may be large
        results = run_analyses(file, validated.plans, validated.not_run)
    tables, monitoring = result_tables(file.study, results), monitoring_of(file, validated)
    given = Results(
        table=tables["results.csv"],
        findings=tuple(findings_of(file, validated, results)),
        diagnostics={name: result.diagnostics for name, result in results.items()},
        tipping=tables["tipping.csv"],
        tipping_points=tables["tipping-points.csv"],
        subgroups=tables["subgroups.csv"],
        testing=tables["testing.csv"],
    )
    # This is no field. Copies and pickles keep it, but `replace` drops it, as the tables may then no longer match.
    analysed = Analysed(file.study, file.name, sources, validated.prepared, results, monitoring)
    object.__setattr__(given, "_analysed", analysed)
    return given


def run_analyses(
    file: StudyFile, plans: Mapping[str, Plan], not_run: dict[str, tuple[Finding, ...]] | None = None
) -> dict[str, Result]:
    """Return each plan's result, by analysis id. The analyses run in turn, and each uses all the cores.

    An analysis of a blinded study that is refused has no result, and its findings are added to `not_run`.
    """
    not_run = {} if not_run is None else not_run
    threads, results = ThreadPoolExecutor(cores()), {}

    def each(function: Callable[[Any], Outcome], items: Iterable[Any]) -> Iterator[Outcome]:
        # A copy of the context lets each thread report its progress, and learn that it should stop.
        futures = [threads.submit(copy_context().run, function, item) for item in items]
        return map(result_of, futures)

    with one_blas_thread():
        try:
            with watching(), working("Analyses", len(plans)) as work:
                for name, plan in plans.items():
                    with passing_over(file, name, not_run):
                        results[name] = run_analysis(plan, Runner(each=each), name)
                    work.advance(1)
        finally:
            threads.shutdown(cancel_futures=True)  # after an error or Ctrl-C, the threads stop too
    return results
