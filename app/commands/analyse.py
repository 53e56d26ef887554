"""These are the commands that analyse: check, run, refresh, simulate and serve.

Each checks its input before any server starts, so that a mistake is reported at once.
"""

import gc
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from rtbmi import flows
from rtbmi.api import run_analyses
from rtbmi.audit.current import SETTLE, current_run, describe, pdf_findings, reasons_to_refresh
from rtbmi.audit.fingerprint import fingerprint
from rtbmi.audit.history import new_refresh
from rtbmi.audit.ledger import LEDGER
from rtbmi.audit.manifest import read_manifest
from rtbmi.audit.run_folder import RunAttempt, record_failure, recording_failure
from rtbmi.commands.simulated_power import show_power
from rtbmi.commands.summaries import show_missing, show_results
from rtbmi.ctrl_c import let_it_wind_up
from rtbmi.flows.alerts import NO_ALERTS, Alerts, WatchedRefresh, tell_of_failure, watching
from rtbmi.flows.cluster import check_cluster, on_cluster
from rtbmi.flows.findings import show_findings
from rtbmi.flows.notifications import check_targets, warn_of_unusable
from rtbmi.flows.run_folder import StudyData, handing_over, run_from_cache
from rtbmi.flows.server.connection import explaining_server_faults
from rtbmi.flows.server.settings import configured_url, read_awkward_files
from rtbmi.methods.inference.resampling import FEW_IMPUTATIONS, drawn_per_resample
from rtbmi.pango import require_pango
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.sources.extract import Extract, read_data
from rtbmi.sources.settings.design_file import REPLICATES, load_design
from rtbmi.sources.settings.study_file import StudyFile, load_study, with_only
from rtbmi.sources.validate import Validated, findings_of, monitoring_of, validate_study
from rtbmi.tasks.processes import spare_cores, start_worker, worker_processes
from rtbmi.terminal import answer, say
from rtbmi.tlf.monitoring.sentences import monitoring_summary
from rtbmi.tlf.render.flaws import gathering_flaws

# A flow will need these slow modules, so they are imported while its server starts.
ENGINES = ("prefect.flow_engine", "prefect.task_engine", "fastapi.encoders", "statsmodels.regression.linear_model")
SLOW_MODULES = (*ENGINES, "rtbmi.flows.study", "rtbmi.tlf.deliverables")

log = logging.getLogger("rtbmi")


def _validate(file: StudyFile, extract: Extract) -> Validated:
    validated = validate_study(file, extract.tables)
    show_findings(validated.findings)
    show_findings(finding for data in validated.prepared.values() for finding in data.findings)
    return validated


def check(study: Path) -> None:
    """Validate a study and rehearse its analyses for their findings, so that `run` refuses nothing that passes."""
    file = load_study(study)
    extract = read_data(file)
    validated = _validate(file, extract)
    if not file.study.study.blind:  # Counts by dummy arm would tell nothing.
        show_missing(validated.prepared)
    plans = dict(validated.plans)
    for name, plan in plans.items():  # whether a resample can be fitted does not depend on its number of imputations
        if drawn_per_resample(plan.method, "bootstrap") > FEW_IMPUTATIONS:
            plans[name] = plan.with_method(plan.method.model_copy(update={"bootstrap_imputations": FEW_IMPUTATIONS}))
    results = run_analyses(file, plans, validated.not_run)
    findings, monitoring = findings_of(file, validated, results), monitoring_of(file, validated)
    if file.templates:  # the sponsor's own, which may be faulty
        require_pango()
        from rtbmi.tlf.deliverables import deliverables  # WeasyPrint takes seconds to import

        with gathering_flaws() as flaws:
            deliverables(
                file.study, validated.prepared, results, extract.tables.names, file.templates, None, monitoring
            )
        findings = [*findings, *flaws]
    show_findings(findings)
    for paragraph in monitoring_summary(file.study, monitoring) if monitoring else ():
        say(paragraph)
    say("The study file and its data are ready to run.")


def _read_if_available(file: StudyFile, settle: float = 0) -> Extract | None:
    """Return the study's data, or None after a fault that the flow's retries may outlast."""
    try:
        return read_data(file, settle=settle)
    except OSError as error:
        log.info("%s. The flow will keep trying", str(error).rstrip("."))
        return None


@contextmanager
def _server(attempt: RunAttempt, dask: str | None = None) -> Iterator[None]:
    """Provide a Prefect server, and record any failure up to the flow's start. A running flow records its own."""
    with recording_failure(attempt), explaining_server_faults():
        require_pango()
        check_cluster(dask)
        attempt.shared_file(LEDGER)  # a folder that cannot be written should fail now, not after the work
        with flows.prefect_server(_import_slow_modules):
            yield


def _import_slow_modules() -> None:
    """Import them with no search for garbage, now or later, since nearly all that they make stays in use."""
    gc.disable()
    try:
        for name in SLOW_MODULES:
            import_module(name)
        gc.freeze()
    finally:
        gc.enable()


@contextmanager
def _workers(file: StudyFile, dask: str | None = None) -> Iterator[None]:
    """Provide processes that help with the resamples and the pages. For a long plan, the first starts at once."""
    with worker_processes():
        if len(file.study.analysis) > 1 and spare_cores() and not dask:
            for_pages = () if file.templates else ("rtbmi.tlf.render.sheets",)  # Such a report is drawn in one piece.
            start_worker("rtbmi.methods.imputation.resample_fits", *for_pages)
        yield


def run(study: Path, out: Path, dask: str | None = None, only: Sequence[str] = ()) -> None:
    attempt = RunAttempt(out.absolute(), "run", study.name, only=tuple(only))
    # Bad input alone is no reason to make an output folder.
    with recording_failure(attempt, unless=() if (out / LEDGER).exists() else Exception):
        log.info("Checking %s", study.name)
        file = with_only(attempt.of(load_study(study)), only)
        extract = _read_if_available(file)
        data = StudyData(file, extract, _validate(file, extract)) if extract else None
    with recording_failure(attempt):
        # The user's own server or cluster should see every run. Nobody would see one that we start.
        folder = run_from_cache(attempt, data) if data and not dask and not configured_url() else None
    if not folder:
        with _server(attempt, dask), handing_over(data), _workers(file, dask):
            folder = on_cluster(flows.run_study, dask)(str(study.absolute()), str(attempt.out), list(only))
    show_results(folder)
    answer(str(folder))


def refresh(study: Path, out: Path, alerts: Alerts = NO_ALERTS) -> Path | None:
    """Make a run if anything has changed. Print the current one, and return it."""
    check_targets(alerts.targets)
    warn_of_unusable(alerts.targets, load=False)
    attempt = new_refresh(study, out.absolute())
    try:
        with watching(study, attempt, alerts) as watch:
            with recording_failure(attempt):
                file = watch.has_read(load_study(study))
                current = current_run(attempt.out, attempt.study, file.name)
                extract = _read_if_available(file, SETTLE)
                data = None
                if extract:
                    reasons = reasons_to_refresh(attempt.out, file, describe(file, extract), current)
                    if current and not reasons:
                        show_findings(pdf_findings(read_manifest(current)))
                        log.info("Nothing changed")
                        watch.found_no_change(current)
                        answer(str(current))
                        return current
                    data = StudyData(file, extract, _validate(file, extract), current)
            with _server(attempt), handing_over(data), _workers(file):
                folder = flows.refresh_study(str(study.absolute()), str(attempt.out))
    except Exception:
        with suppress(OSError):
            if current := current_run(attempt.out, attempt.study, study.name):
                say(f"The refresh failed. The current run is still {current}")
        raise
    if folder:
        show_results(folder)
    answer(str(folder))
    return folder


def simulate(design: Path | None, replicates: int | None, out: Path, dask: str | None) -> None:
    """Simulate the design file's trial, or the paper's scenarios if there is no design file."""
    attempt = RunAttempt(out.absolute(), "simulate", design.name if design else "")
    settings = load_design(design, replicates)[0] if design else None
    attempt.study = settings.simulation.id if settings else "paper"
    with _server(attempt, dask):
        if design:
            folder = on_cluster(flows.simulate_design, dask)(str(design.absolute()), replicates, str(attempt.out))
        else:
            folder = on_cluster(flows.simulate_paper, dask)(replicates or REPLICATES, str(attempt.out))
    if settings and settings.testing:
        show_power(settings, folder)
    answer(str(folder))


def serve(studies: Sequence[Path], out: Path, cron: str, timezone: str, port: int, alerts: Alerts = NO_ALERTS) -> None:
    let_it_wind_up()  # Prefect pauses the schedules
    _check_schedule(cron, timezone)
    check_targets(alerts.targets)
    studies, out = sorted({study.resolve() for study in studies}), out.resolve()
    watches = [WatchedRefresh(study, new_refresh(study, out, "serve")) for study in studies]
    names, state = ", ".join(study.name for study in studies), fingerprint([str(path) for path in (out, *studies)])
    try:
        # The data may not be there yet, and each refresh checks them.
        for watch in watches:
            watch.has_read(load_study(watch.study))
        require_pango()
        with explaining_server_faults(), flows.prefect_server(keep=f"serve-{state[:12]}", port=port):
            warn_of_unusable(alerts.targets, load=True)
            log.info('Refreshing %s into %s at "%s" (%s). Ctrl-C stops.', names, out, cron, timezone)
            flows.serve_studies(studies, out, cron, timezone, alerts.targets, alerts.occasions)
    except Exception as error:
        # Files are read in turn, so the first that is unread is at fault. Any other fault stops every study.
        unread = [watch for watch in watches if not watch.file]
        for watch in unread[:1] or watches:
            if watch.file or (out / LEDGER).exists():  # a bad study file alone is no reason to make an output folder
                record_failure(watch.attempt, error)
            tell_of_failure(watch, alerts, error)
        raise


def _check_schedule(cron: str, timezone: str) -> None:
    read_awkward_files()
    from prefect.client.schemas.schedules import CronSchedule
    from pydantic import ValidationError

    try:
        CronSchedule(cron=cron, timezone=timezone)
    except ValidationError as error:
        remedies = {
            "cron": 'Give five fields, such as "0 6 * * 1-5".',
            "timezone": "Give an IANA name, such as Europe/Paris.",
        }
        flags = {str(problem["loc"][0]): problem["input"] for problem in error.errors()}
        raise InputError(
            Finding("", f"--{flag}", f'"{value}" is not valid.', remedies[flag]) for flag, value in flags.items()
        ) from None
