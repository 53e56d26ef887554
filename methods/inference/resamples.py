"""A resample of the bootstrap or the jackknife is a vector of weights, one for each subject.

This file makes those weights, and finds a variance from the resamples' estimates, which it calls replicates.
Start at `fitted_batches`, which hands the weights to an analysis.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.imputation.resample_fits import Fitter, fit_with_gaps, model_of
from rtbmi.methods.numerics.batches import BATCH, pieces, reuse_freed_memory, shared
from rtbmi.methods.numerics.progress import Work
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats, Ints

FEWEST_IN_A_STRATUM = 2  # subjects of each arm
EM_SHARE = 0.8  # EM takes roughly this share of a resample's time if nothing is drawn. Only progress depends on it


def jackknife_weights(arm: Ints, resamples: range) -> Floats:
    """Return weights (n, R) that leave one subject out of each of the `resamples`, from each subject's arm.

    The subjects are left out arm by arm, so that most batches change only one arm's imputation model.
    """
    left_out = np.argsort(arm, kind="stable")[resamples]
    return np.asarray(np.arange(len(arm))[:, None] != left_out, float)


def jackknife_variance(replicates: Floats) -> Floats:
    """Return (n − 1)/n · Σᵢ(θ̂ᵢ − θ̄)², for replicates θ̂ᵢ (Q, n). See docs/specification.md, "The jackknife"."""
    n = replicates.shape[-1]
    return np.asarray((n - 1) * replicates.var(axis=-1))


def bootstrap_weights(arm: Ints, resamples: int, rng: np.random.Generator) -> Floats:
    """Draw each arm's subjects with replacement, and return how often each is drawn in each resample, as (n, R)."""
    # Each resample takes exactly n uniform numbers, so that it is the same however the resamples are batched.
    return _times_drawn(arm, np.arange(len(arm)), rng.random((resamples, len(arm))))


def _times_drawn(group: Ints, places: Ints, uniforms: Floats) -> Floats:
    """Return how often each subject is drawn in each resample, as (n, R).

    Each subject in `places` is replaced by a member of the same group, whom that subject's uniform number (R, n) picks.
    """
    resamples, n = uniforms.shape
    size = np.bincount(group)
    group_by_group = np.argsort(group, kind="stable")  # the subjects, sorted by their group
    start = size.cumsum() - size  # where each group starts in that list

    within_group = (uniforms[:, places] * size[group[places]]).astype(int)
    drawn = group_by_group[start[group[places]] + within_group]  # (R, places)

    cell = drawn * resamples + np.arange(resamples)[:, None]  # its position in the flattened table (n, R)
    return np.bincount(cell.ravel(), minlength=n * resamples).reshape(n, resamples).astype(float)


def stratified_weights(arm: Ints, stratum: Ints, resamples: int, rng: np.random.Generator) -> Floats:
    """Return each subject's weight in each resample, as (n, R), for a trial that was randomised within strata.

    The subject's stratum has N subjects, and the subject's cell, which is an arm within a stratum, has h. The weight is
    the product of three factors, one for each thing that chance decided.

    1. The stratum's size gives its drawn size ÷ N, from one multinomial draw of all the sizes.
    2. The cell's share gives 1 ± d/h, where unfinished blocks left the cell d = h − N·nₐ/n subjects off its share.
    3. The cell's members are drawn h − 1 times, and each draw has the weight h/(h − 1) (Rao and Wu 1988).

    The first two have the variance v = (1 + 1/N − 1/n)(1 + d²/h²) − 1. The third is applied only with the chance
    (1 − v)/(1 + v), which gives every weight the variance 1. See docs/specification.md, "The stratified bootstrap".
    """
    n = len(arm)
    for_sizes, for_signs, for_subjects, for_cells = np.hsplit(rng.random((resamples, 4 * n)), 4)
    _, first_of_cell, cell = np.unique(stratum * (arm.max() + 1) + arm, return_index=True, return_inverse=True)
    size, h, in_arm = (np.bincount(group)[group, None] for group in (stratum, cell, arm))  # N, h and nₐ: (n, 1)

    drawn = np.zeros((stratum.max() + 1, resamples))
    np.add.at(drawn, stratum, _times_drawn(np.zeros(n, np.intp), np.arange(n), for_sizes))
    of_stratum = drawn[stratum] / size

    off_by = ((h - size * in_arm / n) / h).clip(min=-1)  # d/h
    of_cell = 1 + np.where(for_signs.T[stratum] < 0.5, off_by, -off_by)

    v = (1 + 1 / size - 1 / n) * (1 + off_by**2) - 1
    all_but_one = np.setdiff1d(np.arange(n), first_of_cell)
    within_cell = _times_drawn(cell, all_but_one, for_subjects) * h / (h - 1)
    return np.asarray(of_stratum * of_cell * np.where(for_cells.T[cell] < (1 - v) / (1 + v), within_cell, 1))


def cell_sizes(arm: Ints, stratum: Ints) -> Ints:
    """Return the numbers of subjects, with a row for each stratum and a column for each arm."""
    counts = np.zeros((stratum.max() + 1, arm.max() + 1), int)
    np.add.at(counts, (stratum, arm), 1)
    return counts


def small_strata(arm: Ints, stratum: Ints) -> Ints:
    """Return the strata that have too few subjects in some arm."""
    return np.flatnonzero(cell_sizes(arm, stratum).min(axis=1) < FEWEST_IN_A_STRATUM)


def merged_strata(arm: Ints, stratum: Ints) -> Ints:
    """Return each subject's stratum once the small ones are merged. If too few still, they join the next smallest."""
    is_small = np.isin(stratum, small_strata(arm, stratum))
    in_each_arm = np.bincount(arm[is_small], minlength=arm.max() + 1)
    if is_small.any() and in_each_arm.min() < FEWEST_IN_A_STRATUM and not is_small.all():
        others, sizes = np.unique(stratum[~is_small], return_counts=True)
        is_small |= stratum == others[sizes.argmin()]
    return np.asarray(np.unique(np.where(is_small, -1, stratum), return_inverse=True)[1])


def bootstrap_variance(replicates: Floats, noise: Floats) -> Floats:
    """Return max(0, Σᵣ(θ̂ᵣ − θ̄)² / (R − 1) − Σᵣ εᵣ / R), for the replicates θ̂ᵣ (Q, R) that are not NaN.

    The `noise` εᵣ is a replicate's own squared Monte Carlo error. See docs/specification.md, "The bootstrap".
    """
    exists = np.isfinite(replicates)
    n = exists.sum(axis=-1, keepdims=True).clip(min=2)
    mean = replicates.sum(axis=-1, where=exists, keepdims=True) / n
    contributions = (replicates - mean) ** 2 / (n - 1) - noise / n
    return np.asarray(contributions.sum(axis=-1, where=exists).clip(min=0))


def variance_from_quartiles(replicates: Floats) -> Floats:
    """Return (IQR / 1.349)² over the last axis, leaving NaN out: the variance of a normal with those quartiles.

    In a small trial, some resamples have barely enough distinct subjects for a regression, and their wild estimates
    would rule the sample variance. See docs/specification.md, "Intervals of resampling".
    """
    has_none = np.isnan(replicates).all(axis=-1, keepdims=True)
    lower, upper = np.nanquantile(np.where(has_none, 0.0, replicates), [0.25, 0.75], axis=-1)
    return np.asarray(((upper - lower) / (2 * ndtri(0.75))) ** 2)


def fitted_batches(
    plan: Plan, inference: str, chunk: range, drawn: int, work: Work
) -> Iterator[tuple[Floats, dict[int, Parameters]]]:
    """Yield a chunk's resamples in batches of bounded size, as weights (n, R) and the ML fit of each model with gaps.

    Each resample is to have `drawn` imputations, or 0 for conditional means. Even drawn ones come from that ML fit.
    """
    reuse_freed_memory()
    arm, stratum = plan.trial.arm, plan.trial.stratum
    choosing_subjects = generator(plan.method.seed, Stream.RESAMPLES, chunk.start)
    fitters = em_fitters(plan, inference)
    em_share = EM_SHARE if fitters and not drawn else 0
    batches = pieces(len(chunk), BATCH // _resample_size(plan, drawn))

    # Many arms or draws make for small batches. EM fits one model and draws nothing, so it takes several at once.
    fitted_size = len(arm) + sum(len(fitter.model.of_trial) for fitter in fitters.values())
    for together in pieces(len(batches), BATCH // (fitted_size * len(batches[-1]))):
        first, last = batches[together[0]].start, batches[together[-1]].stop
        if inference == "jackknife":
            weights = jackknife_weights(arm, chunk[first:last])
        elif stratum is None:
            weights = bootstrap_weights(arm, last - first, choosing_subjects)
        else:
            weights = stratified_weights(arm, merged_strata(arm, stratum), last - first, choosing_subjects)
        fits = {}
        for model, fitter in fitters.items():
            fits[model] = shared(fit_with_gaps, fitter, weights[plan.rows_of(model)])
            work.advance(em_share * (last - first) / len(fitters))

        for batch in batches[together.start : together.stop]:
            own = slice(batch.start - first, batch.stop - first)
            yield np.ascontiguousarray(weights[:, own]), {model: fit.of_resamples(own) for model, fit in fits.items()}
            work.advance((1 - em_share) * len(batch))


def _resample_size(plan: Plan, drawn: int) -> int:
    """Return how many numbers a resample counts as, which sets the size of a batch."""
    (n, p), samples = plan.ancova_design.matrix.shape, plan.samples.values()
    if drawn:  # The batches then decide the order of the draws, so stored runs depend on this size.
        return int(max(n * p, plan.imputed_size * drawn, *(sample.draw_size for sample in samples)))
    return int(max(n, p * p, plan.imputed_size, *(sample.fit_size for sample in samples)))


def em_fitters(plan: Plan, inference: str) -> dict[int, Fitter]:
    """Return a fitter for each imputation model that has gaps, by the model's number."""
    return {
        model: Fitter(model_of(sample), as_plain_em=plan.method.plain_em, jackknife=inference == "jackknife")
        for model, sample in plan.samples.items()
        if find_gaps(sample.values)
    }
