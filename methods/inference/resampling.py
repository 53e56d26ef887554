"""The whole analysis again in each resample, and the standard errors that follow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rtbmi.methods.analyse import estimate_in_resamples
from rtbmi.methods.arms import Arm
from rtbmi.methods.contract import estimators_of
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.imputation.em import few_have_every_visit, with_ridge_for_resamples
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.impute import by_arm, complete_arm, follow_strategies
from rtbmi.methods.inference.resamples import fitted_batches
from rtbmi.methods.inference.rubin import between_variance
from rtbmi.methods.numerics.batches import BATCH, CHUNK, pieces
from rtbmi.methods.numerics.progress import Work, part_of, stop_if_asked, working
from rtbmi.methods.numerics.random_streams import Randomness, Stream, randomness_for
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Resampling
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.findings import Finding, refusal
from rtbmi.schemas.study import Method

# --- The whole analysis again in each resample. A resample is a vector of weights over the subjects.

# Resampling is of use only if at most 5% fail. Then 10 of 20, or 20 of 100, would fail once in ten million times.
HOPELESS = {20: 10, 100: 20}
# Enough to draw in each resample. Their noise is taken off the variance, so more would only steady it.
FEW_IMPUTATIONS = 5


@dataclass(frozen=True)
class Replicates:
    estimates: Floats  # (Q, R), NaN in a resample that cannot be fitted
    noise: Floats  # (Q, R) each estimate's squared Monte Carlo error
    slopes: Floats  # (C, A, R) for tipping points; C is 0 unless they are asked for

    def select(self, resamples: Flags) -> "Replicates":
        return Replicates(self.estimates[:, resamples], self.noise[:, resamples], self.slopes[..., resamples])


def joined_replicates(parts: Sequence[Replicates]) -> Replicates:
    return Replicates(
        estimates=np.hstack([part.estimates for part in parts]),
        noise=np.hstack([part.noise for part in parts]),
        slopes=np.concatenate([part.slopes for part in parts], axis=-1),
    )


def nonlinear_keys(method: Method) -> list[str]:
    """The settings that make the estimate other than linear in the draws."""
    keys = [key for key in ("bounds", "pmm_donors") if getattr(method, key)]
    keys += ['transform = "log" and percent change'] * method.only_imputes_on_logs
    keys += [estimator.key for estimator in estimators_of(method) if not estimator.is_linear(method)]
    keys += [f'strategy "{name}"' for name in method.strategies if not STRATEGIES[name].linear]
    return keys


def drawn_per_resample(method: Method, inference: str) -> int:
    """0 where conditional means will do: the estimate is linear in the draws, so their mean is known."""
    if inference == "jackknife":
        return 0
    if method.bootstrap_imputations:
        return method.bootstrap_imputations
    if not nonlinear_keys(method):
        return 0
    return min(method.drawn, method.most_resample_draws or method.drawn)


def chunks(plan: Plan, inference: str) -> list[range]:
    if inference == "bootstrap":
        return pieces(plan.method.resamples, CHUNK)
    # The jackknife goes arm by arm, and a chunk within one arm has only that arm's model to fit.
    subjects = range(len(plan.trial.arm))
    if len(subjects) <= CHUNK:
        return [subjects]
    ends = np.bincount(plan.trial.arm).cumsum().tolist()
    of_each_arm = [subjects[start:stop] for start, stop in pairwise([0, *ends])]
    return [arm[piece.start : piece.stop] for arm in of_each_arm for piece in pieces(len(arm), CHUNK)]


def resample_all(plan: Plan, inference: str) -> list[Replicates]:
    every_chunk, parts = chunks(plan, inference), []
    with working(inference.capitalize(), every_chunk[-1].stop) as work:
        for chunk in every_chunk:
            with part_of(work, len(chunk)) as part:
                parts.append(resample_chunk(plan, inference, chunk, bool(plan.method.tipping)))
            part.finish()
    return parts


def resample_chunk(plan: Plan, inference: str, chunk: range, tipping: bool) -> Replicates:
    """Where EM would spend minutes on failing, only the chunk's first few resamples are tried and returned."""
    with working(inference.capitalize(), len(chunk)) as work:
        if any(few_have_every_visit(sample) and not sample.ridge for sample in plan.samples.values()):
            quickly = {"most_resample_draws": FEW_IMPUTATIONS, "plain_em": False}
            quickest = plan.with_method(plan.method.model_copy(update=quickly))
            for tried, hopeless in HOPELESS.items():
                if tried < len(chunk):
                    first = _resample(quickest, inference, chunk[:tried], tipping, Work("A trial of a few", tried))
                    if (~fitted(plan, first.estimates)).sum() >= hopeless:
                        return first
        return _resample(plan, inference, chunk, tipping, work)


def _resample(plan: Plan, inference: str, chunk: range, tipping: bool, work: Work) -> Replicates:
    drawn = drawn_per_resample(plan.method, inference)
    imputing = randomness_for(drawn, plan.method.seed, Stream.RESAMPLE_IMPUTATION, chunk.start)
    blocks = pieces(imputing.imputations, BATCH // plan.imputed_size)

    parts, of_means = [], plan.estimators[0].tipping
    for weights, by_em in fitted_batches(plan, inference, chunk, drawn, work):
        by_block = [analyse_resamples(plan, weights, by_em, Randomness(imputing.rng, len(block))) for block in blocks]
        by_imputation = np.concatenate(by_block, axis=-1)  # (Q, R, M)
        parts.append(
            Replicates(
                estimates=by_imputation.mean(axis=-1),
                noise=between_variance(by_imputation) / imputing.imputations,
                slopes=of_means.slopes(plan, weights) if tipping and of_means else np.empty((0, 0, weights.shape[1])),
            )
        )
    return joined_replicates(parts)


def analyse_resamples(plan: Plan, weights: Floats, by_em: Mapping[int, Parameters], random: Randomness) -> Floats:
    """(Q, R, M), from weights (n, R) and the fits of the models that have gaps."""
    stop_if_asked()
    fits = dict(by_em)
    for model, sample in plan.samples.items():
        if model not in fits:
            fits[model] = fit_resamples(
                sample.design, sample.values, weights[plan.rows_of(model)], random, sample.ridge
            )
    models = by_arm(plan, fits)
    mar = [_under_mar(plan, arm, models.get(arm.key), weights, random) for arm in plan.imputed_arms]
    completed = follow_strategies(plan, models, mar, weights, random)
    return estimate_in_resamples(plan, plan.completed_data(completed, weights))


def _under_mar(plan: Plan, arm: Arm, model: Parameters | None, weights: Floats, random: Randomness) -> Floats:
    """An arm from which the jackknife takes nobody is the same in every resample, and is completed once."""
    resamples = weights.shape[1]
    if model is None or random.draws or (weights[plan.rows_of(plan.model_of(arm))] != 1).any():
        return complete_arm(arm, model, resamples, random)
    once = complete_arm(arm, model.of_resamples(slice(1)), 1, random)
    return np.broadcast_to(once, (*once.shape[:2], resamples, 1))


def fitted(plan: Plan, estimates: Floats) -> Flags:
    """Which resamples could be fitted, from their estimates (Q, R). An odds ratio may fail by itself."""
    if plan.subgroup:  # and so may a small level
        return np.asarray(np.isfinite(estimates).any(axis=0))
    is_essential = np.array([not quantity.measure.may_not_exist for quantity in plan.quantities])
    return np.asarray(np.isfinite(estimates[is_essential]).all(axis=0))


# --- Which resamples an interval rests on, when too many of those asked for cannot be fitted.

# Past this share, the resamples that could be fitted no longer stand for all of them.
MOST_FAILED = {"bootstrap": 0.05, "jackknife": 0.0}


@dataclass(frozen=True)
class Attempt:
    report: Resampling
    replicates: Replicates  # those that could be fitted

    @property
    def usable(self) -> bool:
        return self.report.failed <= MOST_FAILED[self.report.inference] * self.report.resamples


def attempts(plan: Plan, inference: str, parts: Sequence[Replicates]) -> list[Attempt]:
    """From the resamples asked for, up to the first usable attempt if there is one."""
    made = [_attempt(plan, inference, parts)]
    if not made[-1].usable:
        for other_plan, other_inference in _alternatives(plan, inference):
            made.append(_attempt(other_plan, other_inference, resample_all(other_plan, other_inference)))
            if made[-1].usable:
                break
    return made


def _alternatives(plan: Plan, inference: str) -> Iterator[tuple[Plan, str]]:
    """An inference that the user listed is never replaced."""
    if not plan.method.inference_listed and not nonlinear_keys(plan.method):
        inference = "jackknife"
        yield plan, inference
    with_priors = {model: with_ridge_for_resamples(sample) for model, sample in plan.samples.items()}
    if any(with_priors[model].ridge > sample.ridge for model, sample in plan.samples.items()):
        # In every resample, since a mix of fits with and without a prior would vary more than either.
        yield replace(plan, given_samples=with_priors), inference


def _attempt(plan: Plan, inference: str, parts: Sequence[Replicates]) -> Attempt:
    replicates = joined_replicates(parts)
    is_fitted = fitted(plan, replicates.estimates)
    kept = replicates.select(is_fitted)
    drawn = drawn_per_resample(plan.method, inference)
    report = Resampling(
        inference,
        resamples=len(is_fitted),
        failed=int((~is_fitted).sum()),
        imputations=drawn,
        from_ml_fit=bool(drawn) and any(find_gaps(sample.values) for sample in plan.samples.values()),
        separated=int(np.isnan(kept.estimates).any(axis=0).sum()),
        ridge=any(sample.ridge for sample in plan.samples.values()),
    )
    return Attempt(report, kept)


def failures(reports: Sequence[Resampling]) -> str:
    counts = (f"{report.failed} of {report.resamples} {report.inference} resamples" for report in reports)
    return f"The models cannot be fitted in {', nor in '.join(counts)}"


def remedy_for_failures(plan: Plan) -> str:
    options = ["Use fewer visits, covariates or factor levels"]
    if plan.method.model == "per-arm" and len(plan.arms) > 1:
        options.append('share one model among the arms, with model = "common"')
    if any(not term.levels and len(np.unique(term.values)) == 2 for term in plan.trial.terms):
        options.append("list a rare 0/1 covariate under factors")
    if "retrieved-dropout" in plan.method.strategies:
        options.append("with few retrieved dropouts, raise events.fewest_retrieved and name a fallback")
    return "; or ".join(options) + "."


def cannot_resample(plan: Plan, reports: Sequence[Resampling]) -> Finding:
    problem = f"{failures(reports)}; at most {MOST_FAILED[reports[-1].inference]:.0%} may fail."
    remedy = remedy_for_failures(plan)
    if plan.method.inference_listed and plan.method.drawn:
        remedy += " Or remove the key: the default takes what can be fitted, and says so."
    return refusal("key inference", problem, remedy)
