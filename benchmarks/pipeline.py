"""What a user waits for: `analyze` on a real trial, the demos' whole runs, and the end after Ctrl-C."""

import os
import shutil
import signal
import subprocess
import time
import tomllib

from measure import RTBMI, SHARED, Line, at_most, best, command, python, under
from releases import installed

import rtbmi
from rtbmi.commands.demo import write_demo

EMPTY_FLOW = "from prefect import flow; flow(lambda: None, name='empty')()"
WRITE_WEIGHT_DEMO = (
    "import pathlib, sys; from rtbmi.commands.demo import write_demo; write_demo(pathlib.Path(sys.argv[1]), 'weight')"
)
MOMENTS = 12  # at which a run is interrupted, spread over its length


def own_prefect(scratch):
    return {"PREFECT_HOME": scratch / "prefect", "DO_NOT_TRACK": 1, "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}


def pipeline(scratch):
    imports = min(python("import pandas, pandera, statsmodels.api")[0] for _ in range(3))
    if SHARED.is_dir():
        study = tomllib.loads((SHARED / "studies" / "antidepressant.toml").read_text())
        study["data"]["bds"] = str(SHARED / "data" / "antidepressant.sas7bdat")
        study["analysis"] = [{**study["analysis"][0], "imputations": 200, "resamples": 1000}]
        work = "`analyze`, antidepressant trial, 200 imputations and 1,000 resamples, against the imports"
        yield at_most(work, best(lambda: rtbmi.analyze(study)), imports, 1)
        whole = min(python(f"import rtbmi; rtbmi.analyze({study!r})")[0] for _ in range(3))
        yield at_most("The same in a new process, its own imports included", whole, imports, None)

    weight = write_demo(scratch / "weight", "weight")
    yield at_most(
        "`analyze`, the whole weight demo, against the imports", best(lambda: rtbmi.analyze(weight), 3), imports, 3
    )

    study, home = write_demo(scratch / "demo"), scratch / "home"
    prefect = own_prefect(scratch)

    def run(study):
        return command([*RTBMI, "run", study, "--out", scratch / "out"], RTBMI_HOME=home, **prefect)

    ours, cached, empty = [], [], []
    for _ in range(4):
        shutil.rmtree(home / "cache", ignore_errors=True)
        ours.append(run(study))
        cached.append(run(study))
        empty.append(python(EMPTY_FLOW, PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS=180, **prefect))
    yield at_most(
        "The demo's `rtbmi run`, nothing cached, against an empty flow", min(ours[1:])[0], min(empty[1:])[0], 1.5
    )
    yield at_most("The first time ever, when both make a database", ours[0][0], empty[0][0], 1.5)
    yield under("The demo's peak memory, server included", *max(ours[1:], key=lambda run: run[1]), 1)
    yield at_most("The demo's `rtbmi run`, all cached, against an empty flow", min(cached)[0], min(empty[1:])[0], 0.55)

    shutil.rmtree(home / "cache")
    yield under("The weight demo's `rtbmi run`, nothing cached: peak memory, server included", *run(weight), 1.2)
    again = min(run(weight)[0] for _ in range(3))
    yield at_most("The weight demo's `rtbmi run`, all cached, against an empty flow", again, min(empty[1:])[0], 0.55)

    waits = []
    for moment in range(MOMENTS):
        shutil.rmtree(home / "cache", ignore_errors=True)
        after = min(ours)[0] * (moment + 0.5) / MOMENTS
        waits += wait_after_ctrl_c([*RTBMI, "run", study, "--out", scratch / "out"], after, RTBMI_HOME=home, **prefect)
    work = f"The longest wait after Ctrl-C, at {len(waits)} moments of the demo's `rtbmi run`"
    yield Line(work, f"{min(waits):.2g} s at best", f"{max(waits):.2g} s", "≤ 2 s", max(waits) <= 2)


def weight_demo(scratch):
    """Each release runs its own weight demo, in turns: with nothing cached, and then with one analysis changed."""
    releases, prefect = {"ours": {}, "theirs": installed("25b4b59", scratch)}, own_prefect(scratch)
    uncached, changed = ({name: [] for name in releases} for _ in range(2))
    for _ in range(6):  # The first also makes the server's database, and compiles the release.
        for name, release in releases.items():
            folder, home = scratch / f"weight-{name}", scratch / f"home-{name}"
            shutil.rmtree(folder, ignore_errors=True)
            shutil.rmtree(home / "cache", ignore_errors=True)
            python(WRITE_WEIGHT_DEMO, folder, **release)
            study = folder / "study.toml"
            run = [*RTBMI, "run", study, "--out", folder / "out"]
            uncached[name].append(command(run, RTBMI_HOME=home, **prefect, **release)[0])
            before, after = study.read_text("utf-8").split('variance = "hc3"\n')  # of the retrieved dropouts
            study.write_text(before + after, "utf-8")
            changed[name].append(command(run, RTBMI_HOME=home, **prefect, **release)[0])
    work = "The weight demo's `rtbmi run`, nothing cached, against 25b4b59's"
    yield at_most(work, min(uncached["ours"]), min(uncached["theirs"]), 0.6)
    yield at_most("The same after a change to one analysis", min(changed["ours"]), min(changed["theirs"]), None)


def wait_after_ctrl_c(arguments, after, **environment):
    """The seconds until the command has ended, in a list that is empty if it finished its work first."""
    env = {**os.environ, **{name: str(value) for name, value in environment.items()}}
    with subprocess.Popen(
        arguments,
        env=env,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
    ) as process:
        time.sleep(after)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal sends it
        start = time.perf_counter()
        said = process.communicate()[1]
    if process.returncode and b"Interrupted" not in said:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}: {said.decode()}")
    return [time.perf_counter() - start] if process.returncode else []
