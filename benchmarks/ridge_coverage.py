"""Bias and coverage under the ridge prior, as docs/validation.md tabulates them.

    python benchmarks/ridge_coverage.py [TRIALS]

One arm's mean change under MAR is what the imputation model bears on most.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.special import expit

from rtbmi.methods.imputation.em import PRIOR_SUBJECTS
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.simulation.outcomes import analyse_trial
from rtbmi.methods.simulation.scenario import endpoint_plan
from rtbmi.methods.trial import Trial
from rtbmi.schemas.design import Candidate


def weekly_arm(rng, visits, size):
    """15% of visits are missed at random. A quarter of the subjects drop out, more often after a high value."""
    lag = np.abs(np.arange(visits + 1)[:, None] - np.arange(visits + 1))
    values = rng.standard_normal((size, visits + 1)) @ np.linalg.cholesky(0.4 + 0.6 * 0.8**lag).T
    seen, last_seen, stays = np.zeros((size, visits), bool), values[:, 0], np.ones(size, bool)
    for k in range(visits):
        stays &= rng.random(size) > expit(np.log(0.2 / visits) + last_seen)
        seen[:, k] = stays & (rng.random(size) > 0.15)
        last_seen = np.where(seen[:, k], values[:, k + 1], last_seen)
    outcome = np.where(seen, values[:, 1:], np.nan)
    return Trial((), ("Arm",), 0, (0,), tuple(map(str, range(visits))), np.zeros(size, int), values[:, 0], outcome)


if __name__ == "__main__":
    one_blas_thread()
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print("| Visits | Subjects | Bias, in SDs (Monte Carlo error) | Coverage |\n|---|---|---|---|")
    for visits, size in ((12, 30), (24, 35), (24, 80)):
        rng, found = np.random.default_rng([visits, size]), []
        for seed in range(trials):
            trial = weekly_arm(rng, visits, size)
            plan = endpoint_plan(trial, Candidate(id="a", strategy="mar", inference="rubin", imputations=10, seed=seed))
            with_prior = {model: replace(sample, ridge=PRIOR_SUBJECTS) for model, sample in plan.samples.items()}
            outcome = analyse_trial(replace(plan, given_samples=with_prior))
            # The LS mean is at the arm's own baseline mean, where the true change is (ρ − 1)·X̄.
            true = (0.4 + 0.6 * 0.8**visits - 1) * trial.baseline.mean()
            found.append((outcome.estimate[0] - true, outcome.half_width[0, 0]))
        error, half_width = np.array(found).T
        bias = f"{error.mean():.3f} ({error.std() / trials**0.5:.3f})"
        print(f"| {visits} | {size} | {bias} | {np.mean(np.abs(error) <= half_width):.1%} |", flush=True)
