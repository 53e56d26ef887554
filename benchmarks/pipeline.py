"""What a user waits for: `analyze` on a real trial, and the demo's whole run."""

import shutil
import tomllib

from measure import RTBMI, SHARED, at_most, best, command, python, under

import rtbmi
from rtbmi.commands.demo import write_demo

EMPTY_FLOW = "from prefect import flow; flow(lambda: None, name='empty')()"


def pipeline(scratch):
    if SHARED.is_dir():
        study = tomllib.loads((SHARED / "studies" / "antidepressant.toml").read_text())
        study["data"]["bds"] = str(SHARED / "data" / "antidepressant.sas7bdat")
        study["analysis"] = [{**study["analysis"][0], "imputations": 200, "resamples": 1000}]
        imports = min(python("import pandas, pandera, statsmodels.api")[0] for _ in range(3))
        work = "`analyze`, antidepressant trial, 200 imputations and 1,000 resamples, against the imports"
        yield at_most(work, best(lambda: rtbmi.analyze(study)), imports, 1)
        whole = min(python(f"import rtbmi; rtbmi.analyze({study!r})")[0] for _ in range(3))
        yield at_most("The same in a new process, its own imports included", whole, imports, None)

    study, home = write_demo(scratch / "demo"), scratch / "home"
    prefect = {"PREFECT_HOME": scratch / "prefect", "DO_NOT_TRACK": 1, "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    ours, empty = [], []
    for _ in range(4):
        shutil.rmtree(home / "cache", ignore_errors=True)
        ours.append(command([*RTBMI, "run", study, "--out", scratch / "out"], RTBMI_HOME=home, **prefect))
        empty.append(python(EMPTY_FLOW, PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS=180, **prefect))
    yield at_most(
        "The demo's `rtbmi run`, nothing cached, against an empty flow", min(ours[1:])[0], min(empty[1:])[0], 1.5
    )
    yield at_most("The first time ever, when both make a database", ours[0][0], empty[0][0], 1.5)
    yield under("The demo's peak memory, server included", *max(ours[1:], key=lambda run: run[1]), 1)
