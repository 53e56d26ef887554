"""The analyses that take longest: responders, slow EM, the jackknife and a plan's estimators."""

import tracemalloc
from functools import partial
from unittest.mock import patch

import numpy as np
from data import study, to_bds, wide_trial
from measure import Line, at_most, best, in_turns

import rtbmi
from rtbmi.methods.imputation import resample_fits
from rtbmi.methods.imputation.em import EM_LIMIT


def analyze_times(wide, settings, version=2, repeats=5):
    """Return the best time of one trial's analysis under each of the `settings`."""
    bds, studies = to_bds(wide), [{**study(wide, **keys), "version": version} for keys in settings]
    return in_turns([partial(rtbmi.analyze, each, bds=bds) for each in studies], repeats)


def rules(count, **keys):
    rule = {"of": "change", "op": "<=", **keys}
    return {"responder": [{"name": f"Rule {i}", "threshold": -0.4 * i, **rule} for i in range(count)]}


def responders(scratch):
    wide = wide_trial(600, visits=6, gaps=0.04)
    without, one, four, adjusted = analyze_times(wide, [{}, rules(1), rules(4), rules(4, adjusted=True)])
    yield at_most("One rule, against the same analysis without it", one, without, 4)
    yield at_most("Four rules", four, without, 6)
    yield at_most("Four rules with adjusted proportions", adjusted, without, 6)
    (first_version,) = analyze_times(wide, [rules(1)], version=1, repeats=2)
    yield at_most("One rule with `version = 1`", first_version, without, None)

    without, one = analyze_times(wide_trial(2500, visits=12, gaps=0.04), [{}, rules(1)], repeats=2)
    yield at_most("One rule with 2,500 subjects and 12 visits", one, without, 4)


def time_and_memory(subjects, keys):
    """The memory is the most that the analysis itself holds, since the imports' would hide its growth."""
    wide = wide_trial(subjects, visits=6, arms=3, gaps=0.04)
    bds = to_bds(wide)
    bds[["BASE", "AVAL"]] += 20  # for logs and percentages
    bds["REGION"] = "R" + (bds["USUBJID"].str[1:].astype(int) // 3 % 3).astype(str)
    settings = {**study(wide, **keys), "version": 2}
    seconds = best(lambda: rtbmi.analyze(settings, bds=bds), 2)
    tracemalloc.start()
    rtbmi.analyze(settings, bds=bds)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak / 1e6


def plan_scaling(scratch):
    sums = {"contrasts": {"Both": {"A1": 0.5, "A2": 0.5, "A0": -1}}, "average": {"Late": ["V5", "V6"]}}
    for work, keys in {
        "Four adjusted responder rules": rules(4, adjusted=True),
        "Percent change, with a contrast and an average": {"response": "percent-change", **sums},
        "Logs, with interactions": {"transform": "log", "interactions": True},
        "The HC3 variance": {"variance": "hc3"},
        "A subgroup of three levels": {"subgroups": ["REGION"]},
        "The same by the MMRM": {"subgroups": ["REGION"], "estimator": "mmrm"},
    }.items():
        (seconds, size), (more_seconds, more_size) = (time_and_memory(subjects, keys) for subjects in (600, 6000))
        measured = f"{more_seconds:.3g} s against {seconds:.3g} s; {more_size:.0f} MB against {size:.0f} MB"
        growth = more_seconds / seconds, more_size / size
        yield Line(work, measured, "{:.1f} ×; {:.1f} ×".format(*growth), "≤ 12 ×", max(growth) <= 12)


def jackknife(scratch):
    by_jackknife = {"inference": ["rubin", "jackknife"]}
    usual, bootstrap = analyze_times(wide_trial(2500, visits=12, gaps=0.04), [by_jackknife, {}])
    yield at_most("The jackknife, against the default bootstrap", usual, bootstrap, 1)
    (small,) = analyze_times(wide_trial(250, visits=12, gaps=0.04), [by_jackknife])
    yield at_most("The jackknife, 250 to 2,500 subjects", usual, small, 12)
    (large,) = analyze_times(wide_trial(10_000, visits=12, gaps=0.04), [by_jackknife], repeats=1)
    yield at_most("The jackknife, 2,500 to 10,000 subjects", large, usual, None)


def plain_em(fitter, weights):
    """In place of `fit_with_gaps`: every resample from EM's own start, and without acceleration."""
    model = fitter.model
    theta, unsettled = resample_fits.plain_em(
        resample_fits.resamples_of(model, weights), np.arange(weights.shape[1]), EM_LIMIT
    )
    theta[:, unsettled] = np.nan
    return model.data.restore(model.parameters(theta))


def em_steps(wide, keys, version, fit=resample_fits.fit_with_gaps):
    """Those of all resamples together, the seconds, and the results."""
    counts, results, step = [], [], resample_fits.Resamples.step

    def counted(resamples, theta, which):
        counts.append(len(which))
        return step(resamples, theta, which)

    settings, bds = {**study(wide, **keys), "version": version}, to_bds(wide)
    with (
        patch.object(resample_fits.Resamples, "step", counted),
        patch("rtbmi.methods.inference.resamples.fit_with_gaps", fit),
    ):
        seconds = best(lambda: results.append(rtbmi.analyze(settings, bds=bds)), 1)
    return sum(counts), seconds, results[0].table


def slow_em(scratch):
    """As many subjects, arms and visits as the NPI-X in CDISC's pilot study, and half of the endpoints missing."""
    wide = wide_trial(254, visits=12, arms=3, gaps=0.04, stay=0.5)
    for inference in ("bootstrap", "jackknife"):
        keys = {"inference": [inference]}
        plain, plain_seconds, expected = em_steps(wide, keys, 1, plain_em)
        for version in (2, 1):
            steps, seconds, table = em_steps(wide, keys, version)
            apart = (table["se"] / expected["se"] - 1).abs().max()
            if version == 1 and apart > 1e-6:
                raise RuntimeError(f"The standard errors are {apart:.1e} from those by plain EM")
            measured = f"{steps:,} steps in {seconds:.3g} s against {plain:,} in {plain_seconds:.3g} s"
            figure = f"{plain / steps:.1f} × fewer; SEs within {apart:.0e}"
            yield Line(f"The {inference}, `version = {version}`", measured, figure, "≥ 10 ×", plain >= 10 * steps)
