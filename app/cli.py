"""This is the command line. Each command imports what it needs when it runs, so that `--help` is instant."""

import atexit
import gc
import io
import os
import sys
from contextlib import suppress
from copy import copy
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

import rtbmi
from rtbmi.schemas import limits
from rtbmi.schemas.alerts import Occasion
from rtbmi.schemas.findings import Finding, InputError

if TYPE_CHECKING:
    from rtbmi.flows.alerts import Alerts


class _Commands(TyperGroup):
    """`--debug` may follow any command, so each one's help and completion offer it. It is `main` that reads it."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        debug = copy(next(option for option in self.params if option.name == "debug"))
        debug.expose_value = False
        for command in self.commands.values():
            command.params.append(debug)


app = typer.Typer(cls=_Commands, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Dask = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Send the tasks to this Dask scheduler.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where run folders are made.")]
Notify = Annotated[
    list[str] | None,
    typer.Option(
        metavar="BLOCK",
        help="Notify through a saved Prefect block, such as slack-webhook/NAME, or through one whose URL is in an"
        " environment variable, such as slack-webhook/env:VARIABLE. May be repeated.",
    ),
]
NotifyOn = Annotated[list[Occasion] | None, typer.Option(help="When to notify; by default on all. May be repeated.")]


def _print_version(context: typer.Context, asked: bool) -> None:
    if asked and not context.resilient_parsing:  # as it is when a shell asks for completions
        print(f"rtbmi {rtbmi.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks and Prefect's log.")] = False,
) -> None:
    """Return-to-baseline multiple imputation, from ADaM data to a PDF report."""


class DemoTrial(StrEnum):
    DIABETES = "diabetes"
    WEIGHT = "weight"
    BLINDED = "blinded"


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path("rtbmi-demo"),
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the run folder is made; by default DIR/reports.")
    ] = None,
    trial: Annotated[
        DemoTrial,
        typer.Option(help="The second has a whole analysis plan. The third goes from its plan to its report."),
    ] = DemoTrial.DIABETES,
) -> None:
    """Write a simulated trial and its study file, and run it."""
    if trial == DemoTrial.BLINDED:
        from rtbmi.commands.life import run_life

        run_life(folder, out or folder / "reports")
    else:
        from rtbmi.commands import analyse
        from rtbmi.commands.demo import write_demo

        analyse.run(write_demo(folder, trial), out or folder / "reports")


@app.command()
def init(
    bds: Annotated[Path, typer.Argument(metavar="BDS", help="The dataset with the outcome.")],
    adsl: Annotated[Path | None, typer.Option(metavar="FILE", help="The subject-level dataset.")] = None,
    parameter: Annotated[str | None, typer.Option(metavar="PARAMCD", help="The parameter to analyse.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="If not UTF-8, UTF-16 or Western.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The BDS's sheet in a workbook.")] = None,
) -> None:
    """Print a commented study file, drafted from the data. The exit status is 2 if it will not pass `check`."""
    from rtbmi.draft.study_file import make_draft

    draft = make_draft(bds, adsl, parameter, encoding, sheet)
    sys.stdout.buffer.write(draft.text.encode())
    if not draft.passes_check:
        raise typer.Exit(2)


@app.command()
def schema(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it to this file instead.")] = None,
) -> None:
    """Print the study file's JSON Schema, for an editor.

    Write it beside the study file with `--out rtbmi.schema.json`. Then begin the study file with this line and an
    empty one:

    #:schema ./rtbmi.schema.json
    """
    from rtbmi.commands.json_schema import schema_bytes, write_schema

    if out:
        write_schema(out)
    else:
        sys.stdout.buffer.write(schema_bytes())


@app.command()
def plan(
    study: StudyPath,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The Word file; by default STUDY-plan.docx.")] = None,
) -> None:
    """Write the methods and table shells for the analysis plan, as a Word document. No data are read."""
    from rtbmi.commands.plan import write_plan

    write_plan(study, out)


@app.command()
def check(study: StudyPath) -> None:
    """Validate a study file and its data, and summarise what is missing."""
    from rtbmi.commands import analyse

    analyse.check(study)


@app.command()
def run(
    study: StudyPath,
    out: Out = Path("reports"),
    dask: Dask = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Make a partial run of this analysis. May be repeated.")
    ] = None,
) -> None:
    """Analyse a study into a new run folder, and print its path."""
    from rtbmi.commands import analyse

    analyse.run(study, out, dask, only or ())


@app.command()
def lock(
    study: StudyPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder of the study's runs.")] = Path("reports"),
) -> None:
    """Record the plan in the ledger, and print its hash. Later runs list their deviations from it."""
    from rtbmi.commands.lock import lock

    lock(study, out)


@app.command()
def refresh(study: StudyPath, out: Out = Path("reports"), notify: Notify = None, notify_on: NotifyOn = None) -> None:
    """Like run, but only if the data, the study file or the software changed. Prints the current run."""
    from rtbmi.commands import analyse

    analyse.refresh(study, out, _alerts(notify, notify_on))


@app.command()
def serve(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY...")],
    cron: Annotated[str, typer.Option(metavar="EXPR", help='When to refresh, such as "0 6 * * 1-5".')],
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="The schedule's time zone.")] = "UTC",
    out: Out = Path("reports"),
    port: Annotated[int, typer.Option(min=0, max=65535, help="For Prefect's UI, if no server is configured.")] = 4200,
    notify: Notify = None,
    notify_on: NotifyOn = None,
) -> None:
    """Refresh studies on a schedule, as Prefect deployments."""
    from rtbmi.commands import analyse

    analyse.serve(studies, out, cron, timezone, port, _alerts(notify, notify_on))


def _alerts(notify: list[str] | None, notify_on: list[Occasion] | None) -> "Alerts":
    if notify_on and not notify:
        raise typer.BadParameter("--notify-on needs --notify, which says whom to notify.")
    from rtbmi.flows.alerts import Alerts

    return Alerts(notify or (), notify_on or ())


@app.command()
def status(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where the run folders are.")] = Path("reports"),
    study: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this study, by its id or file name. May be repeated.")
    ] = None,
    max_age: Annotated[
        float | None, typer.Option(min=0, metavar="HOURS", help="Also exit with 1 if a last refresh is older.")
    ] = None,
) -> None:
    """Show each study's current run, and how its last refresh ended. The exit status is 1 after a failure."""
    from rtbmi.commands.status import status

    raise typer.Exit(0 if status(folder, study or (), max_age) else 1)


@app.command()
def simulate(
    design: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A design file (TOML).")] = None,
    paper: Annotated[bool, typer.Option("--paper", help="Repeat the simulations of Qu and Dai.")] = False,
    replicates: Annotated[
        int | None, typer.Option(min=2, max=limits.REPLICATES, metavar="N", help="Trials in each scenario.")
    ] = None,
    out: Out = Path("reports"),
    dask: Dask = None,
) -> None:
    """Find bias, coverage, power and type I error by simulation."""
    if paper == (design is not None):
        raise typer.BadParameter("Give either --paper or a design file.")
    from rtbmi.commands import analyse

    analyse.simulate(design, replicates, out, dask)


@app.command()
def verify(run: RunPath) -> None:
    """Name any file of a run that is changed, absent or added, and any break in its ledger."""
    from rtbmi.commands import audit

    raise typer.Exit(0 if audit.verify(run) else 1)


@app.command()
def reproduce(run: RunPath) -> None:
    """Compute a run's results again from its folder alone, and compare."""
    from rtbmi.commands import audit

    raise typer.Exit(0 if audit.reproduce(run) else 1)


@app.command()
def diff(old: RunPath, new: RunPath) -> None:
    """Print what differs between two runs: data, settings, estimates and conclusions."""
    from rtbmi.commands import audit

    raise typer.Exit(0 if audit.diff(old, new) else 1)


@app.command()
def package(
    run: RunPath,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where m5/datasets/STUDY/analysis/adam is made.")],
) -> None:
    """Write a run's datasets, define.xml, reviewer's guide and an R program that checks its results."""
    from rtbmi.commands.package import write_package

    write_package(run, out)


@app.command()
def qualify(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where qualification.pdf and its CSV file are written.")],
) -> None:
    """Test this installation against the reference cases. The exit status is 1 if any requirement fails."""
    from rtbmi.commands.qualify import write_qualification

    raise typer.Exit(0 if write_qualification(out) else 1)


@app.command()
def cache(
    prune: Annotated[bool, typer.Option("--prune", help="Remove entries that have not been used lately.")] = False,
    days: Annotated[float, typer.Option(min=0, help="With --prune, how long unused. 0 removes all.")] = 30,
) -> None:
    """Show the cache, or prune it."""
    from rtbmi.commands import cache

    if prune:
        cache.prune(days)
    cache.show()


def _refuse_in_powershell() -> None:
    """Refuse to install completion in PowerShell, where Typer would silently let any script run from then on."""
    import shellingham  # type: ignore[import-untyped]  # which Typer also uses to tell the shell

    with suppress(shellingham.ShellDetectionFailure):
        shell, _ = shellingham.detect_shell()
        if shell in ("powershell", "pwsh"):
            problem = "In PowerShell this would set the execution policy to Unrestricted."
            remedy = "Use `rtbmi --show-completion | Add-Content $PROFILE` instead."
            raise InputError([Finding("--install-completion", "", problem, remedy)])


def main() -> None:
    """Run the command, and turn any error into a message and an exit status: 2 for bad input, and otherwise 1."""
    from rtbmi.ctrl_c import MESSAGE
    from rtbmi.flows.findings import each_finding_once, say, show_findings
    from rtbmi.progress import showing_progress
    from rtbmi.sources.machine.faults import remedy_for
    from rtbmi.sources.machine.garbage import RARELY
    from rtbmi.terminal import show_log

    # The flag is read here, so that it may stand before or after the command.
    debug = "--debug" in sys.argv
    show_log(debug)
    if isinstance(sys.stdout, io.TextIOWrapper) and "utf" not in sys.stdout.encoding.lower():
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(RARELY)
    atexit.register(gc.freeze)
    if not debug:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    try:
        if "--install-completion" in sys.argv:
            _refuse_in_powershell()
        with each_finding_once(), showing_progress():
            app([argument for argument in sys.argv[1:] if argument != "--debug"], prog_name="rtbmi")
    except SystemExit as stop:
        if stop.code != 130:  # Typer's status for Ctrl-C
            raise
        say(MESSAGE)
        sys.exit(1)
    except InputError as error:
        show_findings(error.findings)
        sys.exit(2)
    except Exception as error:
        if debug:
            raise
        say(f"error: {str(error) or type(error).__name__} (--debug shows where)")
        if remedy := remedy_for(error):
            say(remedy)
        sys.exit(1)
