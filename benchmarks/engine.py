"""The statistics: against R's mice, against the cost of random numbers alone, and as the work grows."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from data import study, to_bds, wide_trial
from measure import RTBMI, Line, at_least, at_most, best, command, python, under
from releases import installed

import rtbmi
from rtbmi.methods.simulation.scenario import draw_trial
from rtbmi.sources.settings.design_file import REPLICATES, paper_scenario, published

R_IMPUTATIONS = 200  # mice's time is scaled up from this many
RUBIN = {"inference": ["rubin"], "imputations": 1000}
BOOTSTRAP = {"inference": ["bootstrap"], "imputations": 200, "resamples": 1000}


def analyze_time(wide, repeats=9, **keys):
    settings, bds = study(wide, **keys), to_bds(wide)
    return best(lambda: rtbmi.analyze(settings, bds=bds), repeats)


def mice_time(scratch, wide, setting):
    """Seconds for each imputation, once its answer is seen to be ours."""
    wide.to_csv(scratch / "wide.csv", index=False)
    arguments = ["Rscript", Path(__file__).with_name("mice.R"), scratch / "wide.csv", str(R_IMPUTATIONS), setting]
    seconds, estimate, se = map(float, subprocess.run(arguments, capture_output=True, check=True).stdout.split())
    ours = rtbmi.analyze(study(wide, **RUBIN), bds=to_bds(wide)).table.iloc[-1]
    if (
        abs(estimate - ours.estimate) > 4 * ours.mc_error * (1 + 1000 / R_IMPUTATIONS) ** 0.5
        or abs(se / ours.se - 1) > 0.05
    ):
        raise RuntimeError(f"mice gives {estimate} ({se}), and rtbmi {ours.estimate} ({ours.se})")
    return seconds / R_IMPUTATIONS


def against_mice(scratch):
    if not shutil.which("Rscript"):
        yield Line("Against mice", "R is not installed (Debian: r-cran-mice)", "", "", None)
        return
    for name, wide in (("gaps", wide_trial(gaps=0.04)), ("monotone", wide_trial())):
        each, ours = mice_time(scratch, wide, "default"), analyze_time(wide, **RUBIN)
        yield at_least(f"1,000 imputations, {name}, against mice's default", ours, 1000 * each, 200)
        if name == "monotone":
            yield at_least("The same, against mice's one pass", ours, 1000 * mice_time(scratch, wide, name), None)
        work = f"1,000 resamples by conditional means, {name}, against mice's 1,000 × 200"
        yield at_least(work, analyze_time(wide, **BOOTSTRAP), 200_000 * each, 10_000)


# This prints the best time and the estimate. Its first analysis loads the code, and so is never the best.
TIME_IMPUTATIONS = f"""
import rtbmi
from data import study, to_bds, wide_trial
from measure import best

wide = wide_trial(gaps=0.04)
settings, bds = study(wide, **{RUBIN}), to_bds(wide)
seconds = best(lambda: rtbmi.analyze(settings, bds=bds), 20)
print(seconds, *rtbmi.analyze(settings, bds=bds).table.iloc[-1][["estimate", "mc_error"]])
"""


def against_978a16e(scratch):
    """That release checked far less of the data. The two take turns, so that a busy spell slows both."""

    def timed(environment):
        arguments, env = [sys.executable, "-c", TIME_IMPUTATIONS], os.environ | environment
        done = subprocess.run(arguments, cwd=Path(__file__).parent, env=env, capture_output=True, check=True)
        return tuple(map(float, done.stdout.split()))

    release = installed("978a16e", scratch)
    turns = [(timed({}), timed(release)) for _ in range(5)]
    (ours, estimate, mc_error), (theirs, its_estimate, _) = map(min, zip(*turns, strict=True))
    if abs(estimate - its_estimate) > 4 * 2**0.5 * mc_error:
        raise RuntimeError(f"978a16e gives {its_estimate}, and this release {estimate}")
    yield at_most("1,000 imputations, gaps, from frames with validation, against 978a16e", ours, theirs, 1)


def sensitivity(scratch):
    wide, grid = wide_trial(gaps=0.04), {"A1": [0, 5, 0.1], "A0": [-5, 0, 0.1]}
    for name, keys in (("Rubin's rules", {"inference": ["rubin"]}), ("both inferences", {})):
        with_grid, alone = analyze_time(wide, tipping=grid, **keys), analyze_time(wide, **keys)
        yield at_most(f"A 51 × 51 tipping grid, {name}, against the analysis alone", with_grid, alone, 2)
    if shutil.which("Rscript"):
        ours = analyze_time(wide, strategy="jr", estimator="conditional-mean", inference=["jackknife"])
        work = "Jump to reference with the jackknife, gaps, against mice's 200 imputations"
        yield at_least(work, ours, 200 * mice_time(scratch, wide, "default"), 100)


def seconds_per_normal():
    """Into an array that fits the processor's cache, which is NumPy's best case."""
    rng, out = np.random.default_rng(0), np.empty(20_000)
    return best(lambda: [rng.standard_normal(out=out) for _ in range(200)]) / (200 * len(out))


def against_normals(scratch):
    wide = wide_trial()
    ours = analyze_time(wide, 3, **BOOTSTRAP, bootstrap_imputations=200)
    floor = 200_000 * wide.isna().sum(axis=None) * seconds_per_normal()
    yield at_most("1,000 resamples × 200 drawn imputations, against a normal for each missing value", ours, floor, 4)


def scaling(scratch):
    small, large = wide_trial(2000, gaps=0.02), wide_trial(20_000, gaps=0.02)
    both = {"imputations": 200, "resamples": 500}
    yield at_most("Subjects, 2,000 to 20,000", analyze_time(large, 2, **both), analyze_time(small, 3, **both), 12)
    for key, inference in (("imputations", "rubin"), ("resamples", "bootstrap")):
        less, more = (analyze_time(small, 2, inference=[inference], **{key: count}) for count in (1000, 10_000))
        yield at_most(f"{key.capitalize()}, 1,000 to 10,000", more, less, 12)

    huge = wide_trial(20_000, visits=12, arms=4, gaps=0.01)
    to_bds(huge).to_parquet(scratch / "bds.parquet")
    keys = study(huge, imputations=1000, resamples=1000)["analysis"][0]
    text = 'version = 1\nstudy.id = "BENCH"\ndata.bds = "bds.parquet"\n[[analysis]]\n'
    (scratch / "study.toml").write_text(text + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    work = "20,000 subjects, 12 visits, 4 arms, 1,000 imputations and resamples"
    yield under(
        f"{work}: `analyze`", *python("import sys, rtbmi; rtbmi.analyze(sys.argv[1])", scratch / "study.toml"), 2
    )
    whole = command([*RTBMI, "run", scratch / "study.toml", "--out", scratch / "out"], RTBMI_HOME=scratch / "home")
    yield under("The same: `rtbmi run`, server included", *whole, 2)


def simulation(scratch):
    # Each imputation needs a normal for each missing value under the new method, and for each missing endpoint
    # under the traditional one. The paper does that again in each of Table 4's 100 resamples.
    drawn = as_in_paper = 0
    for number, printed in enumerate(published()):
        missing = np.isnan(draw_trial(paper_scenario(number, printed), np.random.default_rng(0), 10_000).outcome)
        normals = REPLICATES * 200 * (missing.sum() + missing[:, -1].sum()) / 100
        drawn, as_in_paper = drawn + normals, as_in_paper + normals * (101 if printed["table"] == 4 else 1)

    def simulate(replicates, *prefix):
        shutil.rmtree(scratch / "home" / "cache", ignore_errors=True)
        return command(
            [*prefix, *RTBMI, "simulate", "--paper", "--replicates", replicates, "--out", scratch / str(replicates)],
            RTBMI_HOME=scratch / "home",
        )[0]

    command([*RTBMI, "demo", scratch / "demo"], RTBMI_HOME=scratch / "home")  # makes the server's database
    both, each = simulate(REPLICATES), seconds_per_normal()
    yield at_most("`simulate --paper`, against the normals of the paper's own recipe", both, as_in_paper * each, 5)
    yield at_most("The same, against only the normals that its shortcut bootstrap leaves", both, drawn * each, 3)
    yield at_least("With 1,000 trials, against one core", simulate(1000), simulate(1000, "taskset", "-c", "0"), 1.6)
    cells = pd.read_csv(next(scratch.glob(f"{REPLICATES}/*/comparison.csv")))
    far = cells[cells["z"].abs() > 3]
    listed = "; ".join(f"Table {c.table} {c.method} {c.group} {c.figure}, z = {c.z:.1f}" for c in far.itertuples())
    yield Line("Cells more than 3 standard errors from the paper's", listed, f"{len(far)} of {len(cells)}", "", None)
