"""No bias, and 93 to 97% coverage by resampling, when each strategy's assumption holds.

The trials and their true values are made here, not by the product's simulator.
"""

import numpy as np
import pytest

from rtbmi.methods.simulation.outcomes import analyse_trial
from rtbmi.methods.simulation.scenario import endpoint_plan
from rtbmi.methods.trial import SubjectEvents, Trial
from rtbmi.schemas.design import Candidate

TRIALS, N, EFFECT = 1200, 100, -1.0  # a true coverage of 95% then falls outside 93 to 97% once in 600 times


def trial_with_events(rng, off_treatment, retrieved):
    """Two visits. Subjects with a high baseline are likelier to stop after the first."""
    arm, x = np.repeat([0, 1], N), rng.standard_normal(2 * N)
    noise = rng.standard_normal((2 * N, 2)) @ np.array([[0.8, 0.4], [0, 0.7]])
    stops = rng.random(2 * N) < np.where(x > 0, 0.45, 0.25)
    y = 0.5 * x[:, None] + noise + arm[:, None] * np.array([EFFECT / 2, EFFECT])
    y[stops, 1] += arm[stops] * (off_treatment - EFFECT)
    seen = stops & (rng.random(2 * N) < retrieved)
    y[stops & ~seen, 1] = np.nan
    events = SubjectEvents(np.where(stops, "STOPPED", ""), np.column_stack([np.zeros(2 * N, bool), seen]), seen)
    return Trial((), ("Placebo", "Active"), 0, (0, 1), ("1", "2"), arm, x, y, events=events)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "after", "off_treatment", "retrieved", "true"),
    [
        ("washout", "keep", 0.0, 0.0, 0.65 * EFFECT),
        ("retrieved-dropout", "keep", -0.3, 0.55, 0.65 * EFFECT + 0.35 * -0.3),
        ("mar", "discard", 2.0, 0.5, EFFECT),  # what would have happened on treatment
    ],
)
def test_bias_and_coverage(strategy, after, off_treatment, retrieved, true):
    rng, found = np.random.default_rng(0), []
    for seed in range(TRIALS):
        keys = {"estimator": "conditional-mean", "inference": ["bootstrap"], "resamples": 100, "seed": seed}
        analysis = Candidate(id="a", strategy=strategy, events={"after": after}, **keys)
        outcome = analyse_trial(endpoint_plan(trial_with_events(rng, off_treatment, retrieved), analysis))
        found.append((outcome.estimate[-1] - true, outcome.half_width[0, -1]))
    error, half_width = np.array(found)[np.isfinite(found).all(axis=1)].T
    print(f"{strategy}, {after}: {len(error)} trials, bias {error.mean():.4f}", end=" ")
    print(f"(MC error {error.std() / len(error) ** 0.5:.4f}),", end=" ")
    print(f"coverage {np.mean(np.abs(error) <= half_width):.1%}")
    assert len(error) > 0.98 * TRIALS
    assert abs(error.mean()) < 3 * error.std() / np.sqrt(len(error))
    assert 0.93 <= np.mean(np.abs(error) <= half_width) <= 0.97
