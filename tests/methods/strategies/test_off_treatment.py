"""A return to baseline starts from what would have been on treatment, so it removes the effect only once."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import slow
from rtbmi.methods.simulation.outcomes import analyse_trial
from rtbmi.methods.simulation.scenario import endpoint_plan
from rtbmi.methods.trial import SubjectEvents, Trial
from rtbmi.schemas.design import Candidate
from trials import DATED, EXACT, endpoint, run, visits_of, wide_trial, with_events


def on_treatment_means(wide, late, **keys):
    hidden = wide.copy()
    hidden[visits_of(wide)] = hidden[visits_of(wide)].mask(late)
    return slow.mar_means(hidden, **keys)


def returned_from(wide, treated, return_to="pooled"):
    """Keep gaps and observed values as under MAR, and return the rest to baseline from the data on treatment."""
    done, returned = slow.mar_means(wide), slow.returned(wide, treated, return_to)
    for visit, lost in slow.after_last(wide).items():
        done[visit] = done[visit].mask(lost, returned[visit])
    return done


@pytest.mark.slow
@pytest.mark.parametrize("return_to", ["pooled", "arm"])
def test_against_the_plain_version(return_to):
    wide, bds, late = with_events(wide_trial(gaps=0.1, dropout=0.2, n=50), share=0.2)
    assert (late.any(axis=1) & wide["Week 3"].isna()).sum() > 3
    table = run(bds, events=DATED, return_to=return_to, **EXACT).table
    slow.assert_estimates(table, returned_from(wide, on_treatment_means(wide, late), return_to))


def test_subjects_under_mar_keep_their_post_event_values():
    wide, bds, late = with_events(wide_trial(gaps=0.1, dropout=0.2, n=50), share=0.2)
    done = returned_from(wide, on_treatment_means(wide, late))
    done = done.mask(wide["REASON"] == "Moved", slow.mar_means(wide), axis=0)
    slow.assert_estimates(run(bds, events={**DATED, "strategies": {"Moved": "mar"}}, **EXACT).table, done)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"model": "common"}, {"strategy": "rtb-variance"}, {"ancillary": True}])
def test_no_post_event_value_moves_a_returned_value(keys):
    """Only subjects who are then lost are moved, so the endpoint's result must stay exactly as it is."""
    bds = with_events(wide_trial(dropout=0.2, n=60), share=0.2)[1]
    if keys.get("ancillary"):
        other = bds.assign(PARAMCD="OTHER", AVAL=bds["AVAL"] + np.random.default_rng(1).normal(0, 2, len(bds)))
        bds, keys = pd.concat([bds, other]), {"parameter": "SCORE", "ancillary": {"parameters": ["OTHER"]}}
    late = (bds["ADT"] > bds["TRTEDT"] + pd.Timedelta(days=3)) & (bds["AVISIT"] != "Week 3")
    keys = {**keys, "events": DATED, "inference": ["rubin"], "imputations": 10}
    first, moved = (endpoint(run(data, **keys).table) for data in (bds, bds.assign(AVAL=bds["AVAL"] + 5 * late)))
    assert (moved.estimate, moved.se) == pytest.approx((first.estimate, first.se), abs=1e-9)


def test_draws_and_resamples_agree_with_conditional_means():
    bds = with_events(wide_trial(dropout=0.2, n=80), share=0.2)[1]
    exact = endpoint(run(bds, events=DATED, **EXACT).table)
    drawn = endpoint(run(bds, events=DATED, resamples=400, bootstrap_imputations=5).table, inference="bootstrap")
    assert abs(drawn.estimate - exact.estimate) < 4 * drawn.mc_error
    assert drawn.se == pytest.approx(exact.se, rel=0.15)


def seen_then_lost(rng, n=100, effect=-2.0):
    """35% stop after the first of three visits, and lose the effect. All attend the second, and a few the third."""
    arm = np.repeat([0, 1], n)
    values = rng.standard_normal((2 * n, 4)) @ np.linalg.cholesky(0.6 + 0.4 * np.eye(4)).T
    stops = rng.random(2 * n) < 0.35
    off = stops[:, None] & np.array([False, True, True])
    outcome = values[:, 1:] + effect * arm[:, None] * ~off
    outcome[stops & (rng.random(2 * n) < 0.8), 2] = np.nan
    late = off & ~np.isnan(outcome)
    events = SubjectEvents(np.where(stops, "STOPPED", ""), late, late[:, -1])
    return Trial((), ("Placebo", "Active"), 0, (0, 1), ("1", "2", "3"), arm, values[:, 0], outcome, events=events)


@pytest.mark.slow
def test_bias_and_coverage():
    rng, true, found = np.random.default_rng(0), 0.65 * -2.0, []
    for seed in range(600):
        trial = seen_then_lost(rng)
        analysis = Candidate(id="a", estimator="conditional-mean", resamples=100, seed=seed)
        outcome = analyse_trial(endpoint_plan(trial, analysis))
        undated = endpoint_plan(replace(trial, events=None), analysis.model_copy(update={"resamples": 2}))
        without_dates = analyse_trial(undated)
        found.append((outcome.estimate[-1] - true, outcome.half_width[0, -1], without_dates.estimate[-1] - true))
    error, half_width, without_dates = np.array(found).T
    mc_error, coverage = error.std() / np.sqrt(len(error)), np.mean(np.abs(error) <= half_width)
    print(f"bias {error.mean():.4f} ({mc_error:.4f}), coverage {coverage:.1%}, undated {without_dates.mean():.3f}")
    assert abs(error.mean()) < 3 * mc_error
    assert 0.92 <= coverage <= 0.98  # a true 95% falls outside once in 1,000 times
    assert without_dates.mean() > 10 * mc_error
