"""The type I error of the default primary result, as docs/validation.md tabulates it.

    python benchmarks/type_1_error.py [TRIALS]

The trials are made here, not by the product's simulator. Every setting of the analysis is its default, but for 50
imputations and 200 resamples.
"""

import sys
from itertools import product
from multiprocessing import Pool

import numpy as np
from scipy.special import expit

from rtbmi.methods.feasibility.data import check_plan
from rtbmi.methods.inference.inferences import primary_inference
from rtbmi.methods.numerics.cores import cores, one_blas_thread
from rtbmi.methods.simulation.outcomes import analyse_trial, endpoint_plan
from rtbmi.methods.trial import Trial
from rtbmi.schemas.design import Candidate

SIZES, CORRELATIONS, VISITS = (20, 50, 100, 300), (0.3, 0.7, 0.9, 0.98), 3


def null_trial(rng, size, correlation):
    """A subject is likelier to drop out after a high value. About 30% have by the last visit."""
    covariance = correlation + (1 - correlation) * np.eye(VISITS + 1)
    values = rng.standard_normal((2 * size, VISITS + 1)) @ np.linalg.cholesky(covariance).T
    leaves = rng.random((2 * size, VISITS)) < expit(-2.3 + values[:, :-1])
    outcome = np.where(np.logical_or.accumulate(leaves, axis=1), np.nan, values[:, 1:])
    visits = tuple(map(str, range(1, VISITS + 1)))
    return Trial((), ("Placebo", "Active"), 0, (0, 1), visits, np.repeat([0, 1], size), values[:, 0].copy(), outcome)


def rejections(size, correlation, trials):
    """The shares that the primary test, and Rubin's, reject at 5%; and the number of trials that `check` passes."""
    one_blas_thread()
    rng, rejected = np.random.default_rng([size, round(100 * correlation)]), []
    for seed in range(trials):
        analysis = Candidate(id="default", imputations=50, resamples=200, seed=seed)
        plan = endpoint_plan(null_trial(rng, size, correlation), analysis)
        if not check_plan(plan):
            outcome = analyse_trial(plan)
            is_significant = abs(outcome.estimate[-1]) > outcome.half_width[:, -1]
            by_inference = dict(zip(analysis.inference, is_significant, strict=True))
            rejected.append((by_inference[primary_inference(plan, analysis.inference)], by_inference["rubin"]))
    return *np.mean(rejected, axis=0), len(rejected)


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    with Pool(cores()) as pool:
        found = pool.starmap(rejections, product(SIZES, CORRELATIONS, [trials]), chunksize=1)
    print("| Subjects an arm |", " | ".join(f"ρ = {rho}" for rho in CORRELATIONS), "|")
    print("|---" * (len(CORRELATIONS) + 1) + "|")
    for size, row in zip(SIZES, np.reshape(found, (len(SIZES), -1, 3)), strict=True):
        print(f"| {size} |", " | ".join(f"{default:.1%} ({rubin:.1%})" for default, rubin, _ in row), "|")
    print(f"At least {min(count for *_, count in found)} of {trials} trials in each cell could be analysed.")
