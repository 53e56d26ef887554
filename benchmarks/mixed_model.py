"""The MMRM: against R's mmrm, as the trial grows, and on completed data against the ANCOVA."""

import json
import os
import shutil
import subprocess
import time
import timeit
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from data import study, to_bds, wide_trial
from measure import Line, at_least, at_most, best, python, under
from releases import CHECKOUT

import rtbmi
from rtbmi.methods.analyse import analyse_block, estimate_in_trial
from rtbmi.methods.graph import complete_block, fit_models, run_analysis
from rtbmi.methods.inference.inferences import fit_observed
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.plan import make_plan
from rtbmi.methods.pool import analyse_observed
from rtbmi.methods.trial import Term
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study

ALL_THREE = {"estimator": "mmrm", "inference": ["kenward-roger", "satterthwaite", "sandwich"]}


def r_mmrm_time(rscript, scratch, trial, ours, fits):
    """Return R's seconds, once its likelihood and every estimate, SE and df are seen to be those of our result."""
    subject, visit = np.nonzero(~np.isnan(trial.outcome))
    rows = {
        "subject": subject,
        "visit": visit + 1,
        "active": (trial.arm != trial.reference)[subject].astype(int),
        "baseline": trial.baseline[subject],
        "change": trial.outcome[subject, visit] - trial.baseline[subject],
    }
    pd.DataFrame(rows).to_csv(scratch / "long.csv", index=False)
    arguments = [rscript, Path(__file__).with_name("mmrm.R"), scratch / "long.csv", str(fits)]
    one_core = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    printed = subprocess.run(arguments, capture_output=True, check=True, env=one_core).stdout
    seconds, deviance, *quantities = map(float, printed.split())

    # R's default optimiser leaves an error in about the fourth digit.
    estimate, se, df = np.reshape(quantities, (-1, 3)).T
    differences = {
        "-2 log-likelihood": ours.diagnostics.mmrm.minus_2_log_likelihood - deviance,
        "estimates": (ours.table["estimate"] - estimate) / se,
        "SEs": ours.table["se"] / se - 1,
        "degrees of freedom": ours.table["df"] / df - 1,
    }
    for name, difference in differences.items():
        if not (worst := np.abs(np.asarray(difference)).max()) < 1e-3:
            raise RuntimeError(f"R's mmrm and rtbmi differ in their {name} by {worst:.2g}")
    return seconds


def against_r_mmrm(scratch):
    """The trial has 300 subjects, with dropout and gaps. Each side gives every visit's LS means and difference."""
    rscript = shutil.which("Rscript", path=os.pathsep.join([str(CHECKOUT / "build/r/bin"), os.environ.get("PATH", "")]))
    if not rscript or subprocess.run([rscript, "-e", "library(mmrm)"], capture_output=True, check=False).returncode:
        yield Line("Against R's mmrm", "It is not installed (conda-forge: r-mmrm)", "", "", None)
        return
    for visits, turns, fits_in_r in ((4, 5, 10), (8, 2, 2), (12, 2, 1)):
        wide = wide_trial(300, visits, gaps=0.04)
        trial, method = mmrm_trial(wide)
        result, times = analyse_observed(make_plan(trial, method)), []
        for _ in range(turns):  # so that the machine's moods fall on both alike
            in_r = r_mmrm_time(rscript, scratch, trial, result, fits_in_r)
            times.append([in_r, *(seconds_of(step, trial, method, 10) for step in (fit_observed, analyse_observed))])
        theirs, fit, whole = np.min(times, axis=0)
        yield at_least(f"{visits} visits: the fit with Kenward-Roger, against R's mmrm", fit, theirs, 20)
        yield at_least(f"{visits} visits: the same with our cross-check, findings and table", whole, theirs, 20)
        from_frames = best(partial(rtbmi.analyze, study(wide, estimator="mmrm"), bds=to_bds(wide)), 20)
        yield at_least(f"{visits} visits: all of `analyze`, which also validates the data", from_frames, theirs, None)


def mmrm_trial(wide):
    """Return the trial and the method of the default MMRM."""
    file = load_study(study(wide, estimator="mmrm"))
    trial = validate_study(file, read_data(file, to_bds(wide)).tables).prepared["a"].trial
    return trial, file.study.analysis[0].method


def seconds_of(step, trial, method, repeats):
    """Return the best time on one core. Each repeat has a new plan, since a plan keeps the maximum that was found."""
    with one_blas_thread():
        return best(lambda: step(make_plan(trial, method)), repeats)


def mmrm_visits(scratch):
    """The trials have 1,000 subjects, and the model has an unstructured covariance and Kenward-Roger."""

    def seconds(wide):
        settings, bds = study(wide, estimator="mmrm"), to_bds(wide)
        return best(lambda: rtbmi.analyze(settings, bds=bds), 3), seconds_of(fit_observed, *mmrm_trial(wide), 3)

    for gaps in (0.04, 0.1):
        (few, few_fit), (many, many_fit) = (seconds(wide_trial(1000, visits, gaps=gaps)) for visits in (12, 24))
        yield at_most(f"Visits, 12 to 24, with {gaps:.0%} of values missing as gaps", many, few, 10)
        yield at_most("The same for the fit alone", many_fit, few_fit, None)


def mmrm_scaling(scratch):
    def seconds(wide):
        settings, bds = study(wide, **ALL_THREE), to_bds(wide)
        return best(lambda: rtbmi.analyze(settings, bds=bds), 3)

    small, large, huge = (wide_trial(subjects, visits=12, gaps=0.1) for subjects in (500, 5000, 50_000))
    of_large = seconds(large)
    yield at_most("Subjects, 500 to 5,000", of_large, seconds(small), 12)
    yield at_most("Subjects, 5,000 to 50,000", seconds(huge), of_large, 12)

    to_bds(large).to_parquet(scratch / "bds.parquet")
    keys = study(large, **ALL_THREE)["analysis"][0]
    text = 'version = 1\nstudy.id = "BENCH"\ndata.bds = "bds.parquet"\n[[analysis]]\n'
    (scratch / "study.toml").write_text(text + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    work = f"5,000 subjects in {len(large.isna().drop_duplicates())} patterns of visits, in a new process"
    yield under(work, *python("import sys, rtbmi; rtbmi.analyze(sys.argv[1])", scratch / "study.toml"), 1)


def mmrm_on_completed(scratch):
    """At 600 subjects, six visits and 100 imputations, in CPU time. A factor of four levels is not by visit."""
    wide = wide_trial(600, visits=6)
    site = Term("SITE", np.arange(600) // 2 % 4 * 1.0, tuple("ABCD"))

    def seconds(factors, **keys):
        file = load_study({**study(wide, imputations=100, **keys), "version": 3})
        trial = validate_study(file, read_data(file, to_bds(wide)).tables).prepared["a"].trial
        method = file.study.analysis[0].method
        plan = make_plan(replace(trial, terms=(site,) * len(factors)), method)
        by_rubin = plan.with_method(plan.method.model_copy(update={"inference": ("rubin",)}))
        completed = complete_block(plan, fit_models(plan), range(100))
        works = {
            "the 100 fits alone": lambda: estimate_in_trial(plan, plan.completed_data(completed)),
            "the step of analysis, with its cross-check": lambda: analyse_block(plan, range(100), completed),
            "the whole analysis by Rubin's rules": lambda: run_analysis(by_rubin),
            "the same with 1,000 resamples": lambda: run_analysis(plan),
        }
        with one_blas_thread():
            return {name: min(timeit.repeat(work, timer=time.process_time, number=1)) for name, work in works.items()}

    models = {
        "Every term by visit": ((), {}),
        "With the factor": (("SITE",), {}),
        "With the factor, by arm": (("SITE",), {"by_arm": True}),
        "With the factor, `toeph`": (("SITE",), {"covariance": "toeph"}),
    }
    of_ancova = {factors: seconds(factors) for factors in [(), ("SITE",)]}
    for model, (factors, settings) in models.items():
        for work, ours in seconds(factors, analysis_model="mmrm", mmrm=settings).items():
            yield at_most(f"{model}: {work}", ours, of_ancova[factors][work], None if "resamples" in work else 5)
