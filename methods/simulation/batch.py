"""Many small simulated trials are analysed at once, to the same result as by the graph. Start at `analyse_batch`.

In shapes, T counts the trials and h the subjects in an arm's head.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from rtbmi.methods.completed import Estimates
from rtbmi.methods.contract import estimators_of
from rtbmi.methods.estimators.ancova import ANCOVA
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import FEWEST_DF, Parameters, Sums, noise_for, regress, standardise
from rtbmi.methods.inference.intervals import Pooled, pool_resampled
from rtbmi.methods.inference.resamples import (
    bootstrap_variance,
    bootstrap_weights,
    jackknife_variance,
    jackknife_weights,
)
from rtbmi.methods.inference.resampling import chunks, drawn_per_resample
from rtbmi.methods.inference.rubin import between_variance, pool_rubin
from rtbmi.methods.means import as_if_in, over_arms, over_visits
from rtbmi.methods.numerics.batches import BLOCK, reuse_freed_memory
from rtbmi.methods.numerics.design_matrix import DesignMatrix
from rtbmi.methods.numerics.linalg import cholesky, combine, solve_lower
from rtbmi.methods.numerics.normal_equations import without_factors
from rtbmi.methods.numerics.random_streams import NO_DRAWS, Randomness, Stream, generator, randomness_for
from rtbmi.methods.plan import Plan
from rtbmi.methods.scales import response
from rtbmi.methods.simulation.scenario import Scenario
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.strategies.strategy import ArmData, ObservedChange
from rtbmi.methods.trial import Flags, Floats, Ints, Trial, zero_filled
from rtbmi.schemas.design import Candidate
from rtbmi.schemas.estimators import estimator_fields
from rtbmi.schemas.study import Method

# --- Trials of one design are stacked arm by arm, with their random streams side by side.


@dataclass(frozen=True)
class StackedArm:
    """This holds one arm of many trials. As in an `Arm`, each trial's subjects are in order of dropout.

    The first h are its head, where h is the most that any of the trials has to impute. So all heads have one shape.
    """

    number: int
    rows: Ints  # (T, n) positions in each trial
    baseline: Floats  # (T, n)
    outcome: Floats  # (T, n, K)
    incomplete: Ints  # (T,)

    @cached_property
    def head(self) -> int:
        return int(self.incomplete.max())

    @cached_property
    def columns(self) -> Floats:
        """Return the columns of the imputation model, z = (x, y), as (T, n, q)."""
        return np.dstack([np.ones_like(self.baseline), self.baseline, self.outcome])


@dataclass(frozen=True)
class Stack:
    """These trials serve every analysis that is on the same scale."""

    trials: Sequence[Trial]  # on the models' scale
    seeds: Sequence[int]
    _weights: dict[tuple[str, range], list[Floats]] = field(default_factory=dict)

    @cached_property
    def arms(self) -> list[StackedArm]:
        baseline = np.array([trial.baseline for trial in self.trials])
        outcome = np.array([trial.outcome for trial in self.trials])
        visits_attended = np.isfinite(outcome).sum(axis=2)
        each_trial, arms = np.arange(len(self.trials))[:, None], []
        for number in range(len(self.trials[0].arms)):
            in_arm = np.flatnonzero(self.trials[0].arm == number)
            rows = in_arm[np.argsort(visits_attended[:, in_arm], axis=1, kind="stable")]
            incomplete = np.isnan(outcome[:, in_arm, -1]).sum(axis=1)
            arms.append(StackedArm(number, rows, baseline[each_trial, rows], outcome[each_trial, rows], incomplete))
        return arms

    def weights(self, inference: str, chunk: range) -> list[Floats]:
        """Return each arm's weights (T, n, R) in a chunk of resamples. The latest are kept for the next analysis."""
        if (inference, chunk) not in self._weights:
            self._weights.clear()
            by_arm = [np.empty((*arm.rows.shape, len(chunk))) for arm in self.arms]
            for t, (trial, seed) in enumerate(zip(self.trials, self.seeds, strict=True)):
                if inference == "bootstrap":
                    weights = bootstrap_weights(trial.arm, len(chunk), generator(seed, Stream.RESAMPLES, chunk.start))
                else:
                    weights = jackknife_weights(trial.arm, chunk)
                for arm, own in zip(self.arms, by_arm, strict=True):
                    own[t] = weights[arm.rows[t]]
            self._weights[inference, chunk] = by_arm
        return self._weights[inference, chunk]

    def randomness(self, imputations: int, stream: Stream, *position: int) -> Randomness:
        """Return what `randomness_for` gives for each trial's seed, side by side."""
        if not imputations:
            return NO_DRAWS
        of_trial = tuple(randomness_for(imputations, seed, stream, *position) for seed in self.seeds)
        return SideBySide(None, imputations, of_trial)


def _cross_products_in_each(columns: Floats, weights: Floats) -> Floats:
    """Return X'WX, (p, p, T × R), for each trial's columns (T, n, p) and each of its weights (T, n, R)."""
    trials, n, p = columns.shape
    by_column = columns.swapaxes(1, 2)  # (T, p, n)
    if weights.shape[2] == 1:
        products = by_column @ (columns * weights)
    else:
        products = (by_column[:, :, None] * by_column[:, None]).reshape(trials, p * p, n) @ weights
    return products.reshape(trials, p, p, -1).transpose(1, 2, 0, 3).reshape(p, p, -1)


@dataclass(frozen=True)
class SideBySide(Randomness):
    """Each trial draws from its own stream just what it would draw alone. The trials take the axis of resamples."""

    of_trial: tuple[Randomness, ...] = ()

    @property
    def draws(self) -> bool:
        return True

    def normal(self, *shape: int) -> Floats:
        return np.concatenate([own.normal(*shape[:-1], 1) for own in self.of_trial], axis=-2)

    def chi_square(self, df: Floats) -> Floats:
        return np.concatenate([own.chi_square(df[:, t, None]) for t, own in enumerate(self.of_trial)], axis=-2)


def _of_each_trial(random: Randomness) -> tuple[Randomness, ...]:
    """Return each trial's own stream, for draws whose number differs by trial. Conditional means have none."""
    return random.of_trial if isinstance(random, SideBySide) else ()


# --- Only the analyses and trials that are described here may go in a batch. All others go through the graph.

# A batch follows these keys, whatever their values.
FOLLOWED = (
    *("seed", "imputations", "resamples", "inference_listed", "alpha", "better", "margin"),
    *("return_to", "rho", "response", "transform", "contrasts", "average", "primary_by"),
)
# These change no number in the analyses below.
WITHOUT_EFFECT = (
    *("id", "title", "lsmeans", "borrow_from", "worst_value", "worst_of", "subgroup_return"),
    *("most_resample_draws", "plain_em", "must_state", "imputes_ongoing", "adjusted_for", "remarks", "dummy_arms"),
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
    "has_baseline": [True],
    "factors": [()],
    "subgroups": [()],
    "strata": [()],
    "tipping": [{}],
    "delta": [{}],
    "events": [None],
    "bounds": [None],
    "pmm_donors": [None],
    "bootstrap_imputations": [None],
}

SIZES = (2, 5, 10, 25, 50)  # of a batch. Each divides the trials of one task

# Of a sum of squares, the least that a fit may leave. With less, rounding could tell a batch from the graph.
LEAST_LEFT = 1e-5


def batch_size(scenario: Scenario, analysis: Candidate) -> int:
    """Return how many trials go in one batch, or 0 if the analysis is not batched."""
    for key, value in analysis:
        if key in ONLY:
            listed = value if key == "inference" else [value]
            if not all(each in ONLY[key] for each in listed):
                return 0
        elif key not in (*FOLLOWED, *WITHOUT_EFFECT, *estimator_fields()):
            return 0
    if estimators_of(analysis) != [ANCOVA] or analysis.only_imputes_on_logs:
        return 0
    if "bootstrap" in analysis.inference and drawn_per_resample(analysis, "bootstrap"):
        return 0
    if STRATEGIES[analysis.strategy].starts_on_treatment and any(arm.dropout.retrieved for arm in scenario.arms):
        return 0
    sizes, visits = [arm.size for arm in scenario.arms], len(scenario.visits)
    subjects, columns = sum(sizes), max(len(sizes) + 1, visits + 2)  # of the ANCOVA, or of the imputation model
    if analysis.drawn * subjects * visits > BLOCK:
        return 0  # The graph may then impute in several blocks, each with streams of its own.

    # The batch's largest array must fit in a block.
    times = visits - scenario.first_visit(analysis) + len(analysis.average)
    contrasts = 2 * (2 * len(sizes) + len(analysis.contrasts))  # with their ratios
    in_dataset = max(max(sizes) * visits, subjects * times, columns**2 * visits, contrasts * max(columns, times))
    resamples = {"rubin": 1, "bootstrap": analysis.resamples, "jackknife": subjects}
    datasets = max(analysis.drawn, *(resamples[inference] for inference in analysis.inference))
    most = BLOCK // max(datasets * in_dataset, subjects * columns**2)
    return max((size for size in SIZES if size <= most), default=0)


def is_ordinary(trial: Trial) -> bool:
    """Tell whether a trial has monotone dropout, no term but the baseline, and ample subjects at the endpoint."""
    if trial.terms or trial.ancillary or find_gaps(trial.outcome):
        return False
    is_observed = ~np.isnan(trial.outcome[:, -1])
    observed = np.bincount(trial.arm[is_observed], minlength=len(trial.arms))
    last_regression = len(trial.visits) + 1  # its coefficients
    return bool(observed.min() >= 2 * (last_regression + FEWEST_DF) and not is_observed.all())


def _left_of(squares: Floats, explained: Floats) -> Floats:
    """Return squares − explained, or NaN where it is too small. A trial with any NaN goes through the graph."""
    left = squares - explained
    return np.where(left > LEAST_LEFT * squares, left, np.nan)


# --- Each arm's head is completed by fitting the model, imputing under MAR, and following the strategy.


def _complete_heads(plan: Plan, stack: Stack, weights: Sequence[Floats], imputations: int) -> list[Floats]:
    """Return each arm's completed head, (K, T, h, R, M), under its weights (T, n, R).

    For 0 imputations it holds conditional means. It is NaN where a fit is near singular.
    """
    method, strategy = plan.method, STRATEGIES[plan.method.strategy]
    noise = NO_DRAWS if strategy.uses_mar else stack.randomness(imputations, Stream.STRATEGY, 0)
    weighted_arms, heads = list(zip(stack.arms, weights, strict=True)), []
    for arm, own_weights in weighted_arms:
        known = arm.outcome[:, : arm.head, plan.first_visit :].transpose(2, 0, 1)[..., None, None]  # (K, T, h, 1, 1)
        shape = (*known.shape[:3], own_weights.shape[2], imputations or 1)
        if strategy.uses_mar:
            fit = _fit(arm, own_weights, stack.randomness(imputations, Stream.PARAMETERS, arm.number))
            drawn = _under_mar(arm, fit, stack.randomness(imputations, Stream.IMPUTATION, arm.number, 0))
            mar = drawn[plan.first_visit :].reshape(shape)
            mar += zero_filled(known)
        else:
            mar = np.broadcast_to(known, shape)
        targets = [(arm, own_weights)] if method.returns_to_own_arm else weighted_arms
        imputed = strategy.impute(cast(ArmData, StackedArmData(method, arm, mar, own_weights, targets, noise)))
        y = imputed if imputed.shape == shape else np.broadcast_to(imputed, shape).copy()
        is_observed = np.isfinite(known[..., 0, 0])
        y[is_observed] = known[is_observed]
        heads.append(y)
    return heads


def _fit(arm: StackedArm, weights: Floats, random: Randomness) -> Parameters:
    """Fit as `fit_resamples` does. The first trial's centre and scale serve all, since they only keep digits."""
    z, visits = arm.columns, arm.outcome.shape[2]
    p = z.shape[2] - visits
    first = standardise(DesignMatrix(z[0, :, :p], intercepts=1, levels=()), z[0, :, p:])
    z = zero_filled((z - first.centre) / first.scale)

    products = []
    for v in range(visits):
        is_followed = ~np.isnan(arm.outcome[:, :, v, None])
        products.append(_cross_products_in_each(z[:, :, : p + v + 1] * is_followed, weights)[..., None])
    followed = np.array([zz[0, 0] for zz in products])  # the intercept's sum of squares
    df = followed - p - np.arange(visits)[:, None, None]
    terms = without_factors(np.stack([zz[:p, :p] for zz in products], axis=2))
    sums = Sums(terms, [zz[p:] for zz in products], followed, df)
    fit = regress(sums.products, sums, noise_for(sums, random))
    fit.beta[:, :, (fit.sigma**2 < LEAST_LEFT).any(axis=0)] = np.nan
    return first.restore(fit)


def _under_mar(arm: StackedArm, fit: Parameters, random: Randomness) -> Floats:
    """Return the head's missing values under MAR, with 0 for the observed ones, as (V, T, h, R × M).

    As in `fill_in`, y_v = x'β_v + Σ γ_jv y_j + σ_v z_v. The sum is taken over the observed y_j, and then the imputed.
    """
    trials, _, visits = arm.outcome.shape
    observed = zero_filled(arm.columns[:, : arm.head])  # (T, h, q)
    is_missing = np.isnan(arm.outcome[:, : arm.head])
    slopes = np.concatenate([fit.beta, fit.gamma]).reshape(observed.shape[2], visits, trials, -1)  # (q, V, T, R × M)
    gamma, sigma = slopes[-visits:], fit.sigma.reshape(visits, trials, -1)

    y, before = np.zeros((visits, trials, arm.head, slopes.shape[3])), 0
    for v, dropouts in enumerate(is_missing.sum(axis=1).T):  # they are each trial's first rows
        most = dropouts.max()
        np.matmul(observed[:, :most] * is_missing[:, :most, v, None], slopes[:, v].swapaxes(0, 1), out=y[v, :, :most])
        y[v, :, :before] += np.einsum("jtm,jtnm->tnm", gamma[:v, v], y[:v, :, :before])
        for t, own in enumerate(_of_each_trial(random)):
            y[v, t, : dropouts[t]] += sigma[v, t] * own.normal(dropouts[t])
        before = most
    return y


def _arm_mean(head: Floats, rest: Floats, weights: Floats) -> Floats:
    """Return the arm's mean, (K, T, 1, R, M), from its head, the others' values (T, n − h, K) and the weights."""
    h = head.shape[2]
    of_head = np.einsum("tnr,ktnrm->ktrm", weights[:, :h], head)
    of_rest = (rest.swapaxes(1, 2) @ weights[:, h:]).swapaxes(0, 1)[..., None]
    return np.asarray((of_head + of_rest) / weights.sum(axis=1)[..., None])[:, :, None]


@dataclass(frozen=True)
class StackedArmData:
    """This has the part of `ArmData` that the batched strategies read. Arrays broadcast to (K, T, h, R, M)."""

    method: Method
    arm: StackedArm
    mar: Floats
    weights: Floats  # (T, n, R)
    targets: Sequence[tuple[StackedArm, Floats]]  # the arms whose baseline is returned to, and their weights
    random: Randomness

    @property
    def analysed_visits(self) -> slice:
        return slice(-len(self.mar), None)

    @property
    def baseline(self) -> Floats:
        return self.arm.baseline[:, : self.arm.head, None, None]

    def noise(self) -> Floats:
        z = np.zeros((*self.mar.shape[:3], 1, self.random.imputations))
        for t, own in enumerate(_of_each_trial(self.random)):
            n = self.arm.incomplete[t]
            z[:, t, :n] = own.normal(len(z), n, 1)
        return z

    @cached_property
    def mar_mean(self) -> Floats:
        return _arm_mean(self.mar, self._rest, self.weights)

    @property
    def mar_sd(self) -> Floats:
        n = self.weights.sum(axis=1)[:, None, :, None]
        mean_square = _arm_mean(self.mar**2, self._rest**2, self.weights)
        variance = _left_of(mean_square, self.mar_mean**2)
        return np.asarray(np.sqrt(variance * n / (n - 1)))

    @cached_property
    def baseline_mean(self) -> Floats:
        return self._target_sum(1) / self._target_sum(0)

    @property
    def baseline_sd(self) -> Floats:
        n = self._target_sum(0)
        return np.asarray(np.sqrt(_left_of(self._target_sum(2), n * self.baseline_mean**2) / (n - 1)))

    def observed_change(self, visits: slice) -> ObservedChange:
        def total(values: Floats) -> Floats:
            return np.asarray(values.swapaxes(1, 2) @ self.weights).swapaxes(0, 1)[:, :, None, :, None]

        change = self.arm.outcome[:, :, visits] - self.arm.baseline[:, :, None]
        n = total(np.isfinite(change).astype(float))
        n = np.where(n > 1, n, np.nan)
        known = zero_filled(change)
        return ObservedChange(n, mean=total(known) / n, mean_square=total(known**2) / n)

    @property
    def _rest(self) -> Floats:
        return self.arm.outcome[:, self.arm.head :, self.analysed_visits]

    def _target_sum(self, power: int) -> Floats:
        """Return Σ w Xᵖ over the baselines X that are returned to, as (T, 1, R, 1)."""
        return np.asarray(sum(arm.baseline[:, None] ** power @ weights for arm, weights in self.targets))[..., None]


# --- The ANCOVA on arm and baseline is fitted in each trial, and pooled. Here K counts the averages too.


def _ancova_in_each(
    plan: Plan, arms: Sequence[StackedArm], heads: Sequence[Floats], weights: Sequence[Floats], with_variance: bool
) -> Estimates:
    """Return the estimates c'(X'WX)⁻¹X'Wy, as (Q, T × R, M), and if asked their variances c'(X'X)⁻¹c × RSS / df.

    A variance is of the trial itself, and is NaN where too few digits are left. See docs/specification.md, "ANCOVA".
    """
    centre = np.hstack([arm.baseline for arm in arms]).mean(axis=1, keepdims=True)
    designs = [np.zeros((*arm.baseline.shape, len(arms) + 1)) for arm in arms]  # each arm's rows of X: (T, n, p)
    for arm, x in zip(arms, designs, strict=True):
        x[:, :, arm.number], x[:, :, -1] = 1, arm.baseline - centre
    responses = [_responses(plan, arm, head) for arm, head in zip(arms, heads, strict=True)]
    xx = np.sum([_cross_products_in_each(x, w) for x, w in zip(designs, weights, strict=True)], axis=0)
    xy = np.sum([_moments(x, *y, w) for x, y, w in zip(designs, responses, weights, strict=True)], axis=0)

    totals = xx[: len(arms)].sum(axis=0)  # of each column of X, since the arms' indicators add up to 1
    mean_row = (totals / totals[: len(arms)].sum(axis=0)).T  # (T × R, p)
    lsmean_rows = np.array([as_if_in(arm.number, plan.method, plan.design, mean_row) for arm in arms])
    contrasts = combine(np.array([each.weights for each in over_arms(plan.trial, plan.method)]), lsmean_rows)

    # With LL' = X'WX, the estimate is (L⁻¹c)'(L⁻¹X'Wy).
    lower = cholesky(xx)
    of_contrasts = solve_lower(lower[:, :, None], contrasts.transpose(2, 0, 1))  # (p, C, T × R)
    of_responses = solve_lower(lower[:, :, None, :, None], xy)  # (p, K, T × R, M)
    as_quantities = (-1, *xy.shape[2:])
    estimate = np.einsum("pcr,pkrm->kcrm", of_contrasts, of_responses).reshape(as_quantities)
    if not with_variance:
        return Estimates(estimate)

    yy = sum(np.einsum("ktnrm,ktnrm->ktm", head, head) + (rest**2).sum(axis=2)[..., None] for head, rest in responses)
    residual_variance = _left_of(np.asarray(yy), (of_responses**2).sum(axis=0)) / plan.design.residual_df  # (K, T, M)
    unscaled = (of_contrasts**2).sum(axis=0)  # c'(X'X)⁻¹c: (C, T)
    return Estimates(estimate, (unscaled[:, :, None] * residual_variance[:, None]).reshape(as_quantities))


def _responses(plan: Plan, arm: StackedArm, head: Floats) -> tuple[Floats, Floats]:
    """Return the responses of the head, (K, T, h, R, M), and of the rest of the arm, (K, T, n − h)."""
    h, method = arm.head, plan.method
    rest = arm.outcome[:, h:, plan.first_visit :].transpose(2, 0, 1)
    head, rest = response(head, arm.baseline[:, :h, None, None], method), response(rest, arm.baseline[:, h:], method)
    if not method.average:
        return head, rest
    times = over_visits(plan.trial, method, range(plan.first_visit, len(plan.trial.visits)))
    of_visits = np.array([time.weights[plan.first_visit :] for time in times])
    return combine(of_visits, head), combine(of_visits, rest)


def _moments(x: Floats, head: Floats, rest: Floats, weights: Floats) -> Floats:
    """Return one arm's part of X'Wy, as (p, K, T × R, M)."""
    times, trials, h, resamples, imputations = head.shape
    by_column = x.swapaxes(1, 2)  # (T, p, n)
    weighted = head * weights[:, :h, :, None] if resamples > 1 else head
    of_head = by_column[:, :, :h] @ weighted.reshape(times, trials, h, resamples * imputations)
    of_rest = (by_column[:, :, h:] * rest[:, :, None]) @ weights[:, h:]  # (K, T, p, R)
    total = of_head.reshape(*of_rest.shape, imputations) + of_rest[..., None]
    return np.asarray(total.transpose(2, 0, 1, 3, 4).reshape(-1, times, trials * resamples, imputations))


@dataclass(frozen=True)
class AnalysedBatch:
    estimate: Floats  # (Q, T)
    pooled: dict[str, Pooled]  # by inference, and (Q, T) too
    endpoints: Floats  # (3, A, T) each arm's share missing, and its completed mean and SD
    is_sound: Flags  # (T,) every fit, in every resample, was far from singular. The others' numbers mean nothing


def analyse_batch(plan: Plan, stack: Stack) -> AnalysedBatch:
    """Take the steps of `imputation_graph` for a batch. The plan may be that of any ordinary trial of the design."""
    reuse_freed_memory()
    method, arms = plan.method, stack.arms
    once_each = [np.ones((*arm.baseline.shape, 1)) for arm in arms]
    heads = _complete_heads(plan, stack, once_each, method.drawn)
    found = _ancova_in_each(plan, arms, heads, once_each, with_variance=True)
    assert found.variance is not None  # it was asked for
    endpoints = np.stack([_endpoints(arm, head) for arm, head in zip(arms, heads, strict=True)], axis=1)

    imputations = found.estimate.shape[-1]
    within, between = found.variance.mean(axis=-1), between_variance(found.estimate)
    mc_error = np.sqrt(between / imputations)
    is_sound = np.isfinite(within).all(axis=0) & np.isfinite(endpoints).all(axis=(0, 1))
    pooled: dict[str, Pooled] = {}
    for inference in method.inference:
        if inference == "rubin":
            pooled[inference] = pool_rubin(within, between, imputations, np.array(float(plan.design.residual_df)))
            continue
        by_chunk = []
        for chunk in chunks(plan, inference):
            weights = stack.weights(inference, chunk)
            conditional_means = _complete_heads(plan, stack, weights, imputations=0)
            estimate = _ancova_in_each(plan, arms, conditional_means, weights, with_variance=False).estimate
            by_chunk.append(estimate.reshape(len(estimate), len(stack.trials), -1))
        replicates = np.dstack(by_chunk)  # (Q, T, R)
        is_sound &= np.isfinite(replicates).all(axis=(0, 2))
        is_jackknife = inference == "jackknife"
        variance = jackknife_variance(replicates) if is_jackknife else bootstrap_variance(replicates, np.zeros(1))
        at_each_visit = np.stack([np.isfinite(arm.outcome).sum(axis=1).T for arm in arms], axis=-1)  # (K, T, A)
        observed = at_each_visit[[quantity.visit for quantity in plan.quantities]]
        se = np.sqrt(variance + mc_error**2)
        pooled[inference] = pool_resampled(inference, method.interval, se, observed, plan.arm_weights[:, None])
    return AnalysedBatch(found.estimate.mean(axis=-1), pooled, endpoints, is_sound)


def _endpoints(arm: StackedArm, head: Floats) -> Floats:
    """Return the share missing, and the mean and SD of the endpoint over all imputations together, as (3, T)."""
    n, imputations = arm.baseline.shape[1], head.shape[-1]
    imputed, rest = head[-1].reshape(len(arm.rows), -1), arm.outcome[:, arm.head :, -1]
    mean = (imputed.sum(axis=1) / imputations + rest.sum(axis=1)) / n
    mean_square = (np.einsum("ti,ti->t", imputed, imputed) / imputations + (rest**2).sum(axis=1)) / n
    return np.array([arm.incomplete / n, mean, np.sqrt(_left_of(mean_square, mean**2))])
