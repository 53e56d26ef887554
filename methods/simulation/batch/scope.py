"""Which analyses and trials may go in a batch. All others go through the graph, as does whatever is not named here."""

from typing import Any

import numpy as np

from rtbmi.methods.estimators.ancova import ANCOVA
from rtbmi.methods.estimators.registry import estimators_of
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.inference.resampling import drawn_per_resample
from rtbmi.methods.numerics.batches import BLOCK
from rtbmi.methods.simulation.scenario import Scenario
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.design import Candidate

# A batch follows these keys, whatever their values.
FOLLOWED = (
    *("seed", "imputations", "resamples", "inference_listed", "alpha", "better", "margin"),
    *("return_to", "rho", "response", "transform", "contrasts", "average", "primary_by"),
)
# These change no number in the analyses below.
WITHOUT_EFFECT = (
    *("id", "title", "lsmeans", "mmrm", "borrow_from", "worst_value", "worst_of", "subgroup_return"),
    *("most_resample_draws", "plain_em", "must_state", "imputes_ongoing", "remarks"),
)
# These must have one of the values given. An analysis with a key that is in none of the three is not batched.
ONLY: dict[str, list[object]] = {
    "strategy": ["mar", "rtb", "rtb-variance", "rtb-zhang", "rtb-quan", "rtb-bivariate", "bocf"],
    "estimator": ["multiple-imputation", "conditional-mean"],
    "inference": ["rubin", "bootstrap", "jackknife"],  # each of those listed
    "interval": ["expanded-t", "t"],
    "model": ["per-arm"],
    "variance": ["model"],
    "interactions": [False],
    "factors": [()],
    "subgroups": [()],
    "strata": [()],
    "tipping": [{}],
    "delta": [{}],
    "events": [None],
    "responder": [None],
    "bounds": [None],
    "pmm_donors": [None],
    "bootstrap_imputations": [None],
}

SIZES = (2, 5, 10, 25, 50)  # of a batch. Each divides the trials of one task

# Of a sum of squares, the least that a fit may leave. With less, rounding could tell a batch from the graph.
LEAST_LEFT = 1e-5


def batch_size(scenario: Scenario, analysis: Candidate) -> int:
    """How many trials go in one batch. 0 if the analysis is not batched."""
    if not all(_is_known(key, value) for key, value in analysis) or estimators_of(analysis) != [ANCOVA]:
        return 0
    if analysis.only_imputes_on_logs:
        return 0
    if "bootstrap" in analysis.inference and drawn_per_resample(analysis, "bootstrap"):
        return 0
    if STRATEGIES[analysis.strategy].starts_on_treatment and any(arm.dropout.retrieved for arm in scenario.arms):
        return 0
    values = sum(arm.size for arm in scenario.arms) * len(scenario.visits)
    if analysis.drawn * values > BLOCK:  # the graph may then impute in several blocks, each with streams of its own
        return 0
    most = BLOCK // _largest_array(scenario, analysis)
    return max((size for size in SIZES if size <= most), default=0)


def _largest_array(scenario: Scenario, analysis: Candidate) -> int:
    """About how many numbers it holds for each trial, at most."""
    sizes, visits = [arm.size for arm in scenario.arms], len(scenario.visits)
    subjects, columns = sum(sizes), max(len(sizes) + 1, visits + 2)  # of the ANCOVA, or of the imputation model
    times = visits - scenario.first_visit(analysis) + len(analysis.average)
    contrasts = 2 * (2 * len(sizes) + len(analysis.contrasts))  # with their ratios
    in_dataset = max(max(sizes) * visits, subjects * times, columns**2 * visits, contrasts * max(columns, times))
    resamples = {"rubin": 1, "bootstrap": analysis.resamples, "jackknife": subjects}
    datasets = max(analysis.drawn, *(resamples[inference] for inference in analysis.inference))
    return max(datasets * in_dataset, subjects * columns**2)


def _is_known(key: str, value: Any) -> bool:
    if key not in ONLY:
        return key in FOLLOWED or key in WITHOUT_EFFECT
    listed = value if key == "inference" else [value]
    return all(each in ONLY[key] for each in listed)


def is_ordinary(trial: Trial) -> bool:
    """It has monotone dropout, nothing but the baseline to adjust for, and ample subjects at the endpoint."""
    if trial.terms or trial.ancillary or find_gaps(trial.outcome):
        return False
    is_observed = ~np.isnan(trial.outcome[:, -1])
    observed = np.bincount(trial.arm[is_observed], minlength=len(trial.arms))
    last_regression = len(trial.visits) + 1  # its coefficients
    return bool(observed.min() >= 2 * (last_regression + FEWEST_DF) and not is_observed.all())


def left_of(squares: Floats, explained: Floats) -> Floats:
    """Their difference, or NaN where it is too small. A trial with a NaN anywhere goes through the graph."""
    left = squares - explained
    return np.where(left > LEAST_LEFT * squares, left, np.nan)
