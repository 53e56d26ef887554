"""What the commands that analyse a study do."""

import logging
from importlib import import_module
from pathlib import Path

from rtbmi import flows
from rtbmi.pango import require_pango
from rtbmi.sources.extract import read_data
from rtbmi.sources.prepared import Prepared
from rtbmi.sources.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.summaries import show_missing, show_results
from rtbmi.terminal import say, show_findings

log = logging.getLogger("rtbmi")


def _validate(study: Path) -> dict[str, Prepared]:
    file = load_study(study)
    prepared = validate_study(file, read_data(file).tables)
    show_findings(finding for data in prepared.values() for finding in data.findings)
    return prepared


def check(study: Path) -> None:
    show_missing(_validate(study))
    say("The study file and its data are ready to run.")


def _import_the_rest() -> None:
    for module in ("rtbmi.flows.study", "prefect.flow_engine", "prefect.task_engine", "rtbmi.tlf.deliverables"):
        import_module(module)


def run(study: Path, out: Path) -> None:
    log.info("Checking %s", study.name)
    _validate(study)
    require_pango()
    with flows.prefect_server(_import_the_rest):
        folder = flows.run_study(str(study.absolute()), str(out.absolute()))
    show_results(folder)
    print(folder)
