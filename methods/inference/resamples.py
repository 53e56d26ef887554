"""Which subjects each resample of the bootstrap or the jackknife holds, as a vector of weights."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import Parameters
from rtbmi.methods.imputation.resample_fits import Fitter, fit_with_gaps, model_of
from rtbmi.methods.numerics.batches import BATCH, pieces, reuse_freed_memory
from rtbmi.methods.numerics.progress import Work
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats, Ints, Trial

# --- The jackknife: each subject is left out in turn.


def jackknife_weights(arm: Ints, resamples: range) -> Floats:
    """(n, R), from each subject's arm. They are left out arm by arm, so that most batches change only one model."""
    left_out = np.argsort(arm, kind="stable")[resamples]
    return np.asarray(np.arange(len(arm))[:, None] != left_out, float)


def jackknife_variance(replicates: Floats) -> Floats:
    """(n − 1)/n × Σ(θ_i − θ̄)², of replicates (Q, n)."""
    n = replicates.shape[-1]
    return np.asarray((n - 1) * replicates.var(axis=-1))


# --- The bootstrap: subjects are drawn with replacement within their arm, or within their arm and stratum.

FEWEST_IN_A_STRATUM = 2  # subjects of each arm


def draw_weights(trial: Trial, resamples: int, rng: np.random.Generator) -> Floats:
    """Each subject's weight in each resample: (n, R)."""
    if trial.stratum is None:
        return bootstrap_weights(trial.arm, resamples, rng)
    return stratified_weights(trial.arm, merged_strata(trial.arm, trial.stratum), resamples, rng)


def bootstrap_weights(arm: Ints, resamples: int, rng: np.random.Generator) -> Floats:
    """How often each subject is drawn: (n, R), from each subject's arm."""
    # One uniform for each place in each resample, so that a resample is the same however they are batched.
    return _times_drawn(arm, np.arange(len(arm)), rng.random((resamples, len(arm))))


def _times_drawn(group: Ints, places: Ints, uniforms: Floats) -> Floats:
    """Counts how often each subject is drawn in each resample: (n, R).

    Each of the `places`, which are subjects, is filled from that subject's group, by its uniform number (R, n).
    """
    resamples, n = uniforms.shape
    size = np.bincount(group)
    group_by_group = np.argsort(group, kind="stable")  # the subjects
    start = size.cumsum() - size  # of each group in that list

    within_group = (uniforms[:, places] * size[group[places]]).astype(int)
    drawn = group_by_group[start[group[places]] + within_group]  # (R, places)

    cell = drawn * resamples + np.arange(resamples)[:, None]  # of the table (n, R), read row by row
    return np.bincount(cell.ravel(), minlength=n * resamples).reshape(n, resamples).astype(float)


def stratified_weights(arm: Ints, stratum: Ints, resamples: int, rng: np.random.Generator) -> Floats:
    """Each subject's weight in each resample, (n, R), for a trial that was randomised within strata.

    A cell is an arm within a stratum. A weight is the product of three factors, one for each thing that chance decided.

    1. The stratum's size: drawn ÷ observed, from one multinomial draw of all the sizes.
    2. The cell's share of it, which unfinished blocks leave off by some d subjects: 1 ± d/m, with m the cell's size.
    3. Who is in the cell: m − 1 are drawn, each with the weight m/(m − 1), since drawing m would give only (m − 1)/m
       of the variance (Rao and Wu, 1988).

    The first two have some variance v, and move the subjects' own noise too, which would then count twice. So the third
    is applied only with the chance (1 − v)/(1 + v), which gives every weight the variance 1.
    """
    n = len(arm)
    for_sizes, for_signs, for_subjects, for_cells = np.hsplit(rng.random((resamples, 4 * n)), 4)
    _, first_of_cell, cell = np.unique(stratum * (arm.max() + 1) + arm, return_index=True, return_inverse=True)
    size, m, in_arm = (np.bincount(group)[group, None] for group in (stratum, cell, arm))  # each subject's: (n, 1)

    drawn = np.zeros((stratum.max() + 1, resamples))
    np.add.at(drawn, stratum, _times_drawn(np.zeros(n, np.intp), np.arange(n), for_sizes))
    of_stratum = drawn[stratum] / size

    off_by = ((m - size * in_arm / n) / m).clip(min=-1)  # d/m
    of_cell = 1 + np.where(for_signs.T[stratum] < 0.5, off_by, -off_by)

    v = (1 + 1 / size - 1 / n) * (1 + off_by**2) - 1
    all_but_one = np.setdiff1d(np.arange(n), first_of_cell)
    within_cell = _times_drawn(cell, all_but_one, for_subjects) * m / (m - 1)
    return np.asarray(of_stratum * of_cell * np.where(for_cells.T[cell] < (1 - v) / (1 + v), within_cell, 1))


def cell_sizes(arm: Ints, stratum: Ints) -> Ints:
    """Counts the subjects, with a row for each stratum and a column for each arm."""
    counts = np.zeros((stratum.max() + 1, arm.max() + 1), int)
    np.add.at(counts, (stratum, arm), 1)
    return counts


def small_strata(arm: Ints, stratum: Ints) -> Ints:
    """The numbers of the strata that have too few subjects in some arm."""
    return np.flatnonzero(cell_sizes(arm, stratum).min(axis=1) < FEWEST_IN_A_STRATUM)


def merged_strata(arm: Ints, stratum: Ints) -> Ints:
    """The small strata become one. If that is still too small, it joins the smallest of the others."""
    is_small = np.isin(stratum, small_strata(arm, stratum))
    in_each_arm = np.bincount(arm[is_small], minlength=arm.max() + 1)
    if is_small.any() and in_each_arm.min() < FEWEST_IN_A_STRATUM and not is_small.all():
        others, sizes = np.unique(stratum[~is_small], return_counts=True)
        is_small |= stratum == others[sizes.argmin()]
    return np.asarray(np.unique(np.where(is_small, -1, stratum), return_inverse=True)[1])


def bootstrap_variance(replicates: Floats, noise: Floats) -> Floats:
    """Of replicates (Q, R), leaving NaN out, and less their own squared Monte Carlo errors, `noise`."""
    exists = np.isfinite(replicates)
    n = exists.sum(axis=-1, keepdims=True).clip(min=2)
    mean = replicates.sum(axis=-1, where=exists, keepdims=True) / n
    contributions = (replicates - mean) ** 2 / (n - 1) - noise / n
    return np.asarray(contributions.sum(axis=-1, where=exists).clip(min=0))


def variance_from_quartiles(replicates: Floats) -> Floats:
    """Gives (IQR / 1.349)² over the last axis, leaving NaN out: the variance of a normal with the same quartiles.

    In a small trial, some resamples have barely enough distinct subjects for a regression. Their estimates can be
    wild, and then rule the plain variance.
    """
    has_none = np.isnan(replicates).all(axis=-1, keepdims=True)
    lower, upper = np.nanquantile(np.where(has_none, 0.0, replicates), [0.25, 0.75], axis=-1)
    return np.asarray(((upper - lower) / (2 * ndtri(0.75))) ** 2)


# --- A chunk's resamples in batches, so that no array outgrows BATCH: their weights, and EM's fits.

EM_SHARE = 0.8  # of a resample's time, roughly, if nothing is drawn. Only progress depends on it


def fitted_batches(
    plan: Plan, inference: str, chunk: range, drawn: int, work: Work
) -> Iterator[tuple[Floats, dict[int, Parameters]]]:
    """Weights (n, R), and the ML fit of each model with gaps. Imputations come from that fit even if they are drawn."""
    reuse_freed_memory()
    choosing_subjects = generator(plan.method.seed, Stream.RESAMPLES, chunk.start)
    fitters = em_fitters(plan, inference)
    em_share = EM_SHARE if fitters and not drawn else 0
    fit_size = max([plan.ancova_design.matrix.size, *(sample.fit_size for sample in plan.samples.values())])
    batches = pieces(len(chunk), BATCH // max(fit_size, plan.imputed_size * drawn))

    # Many draws make for small batches. EM draws nothing, so it takes several at once.
    for together in pieces(len(batches), BATCH // (fit_size * len(batches[-1]))):
        first, last = batches[together[0]].start, batches[together[-1]].stop
        if inference == "bootstrap":
            weights = draw_weights(plan.trial, last - first, choosing_subjects)
        else:
            weights = jackknife_weights(plan.trial.arm, chunk[first:last])
        fits = {}
        for model, fitter in fitters.items():
            fits[model] = fit_with_gaps(fitter, weights[plan.rows_of(model)])
            work.advance(em_share * (last - first) / len(fitters))

        for batch in batches[together.start : together.stop]:
            own = slice(batch.start - first, batch.stop - first)
            yield np.ascontiguousarray(weights[:, own]), {model: fit.of_resamples(own) for model, fit in fits.items()}
            work.advance((1 - em_share) * len(batch))


def em_fitters(plan: Plan, inference: str) -> dict[int, Fitter]:
    """For the models that have gaps."""
    return {
        model: Fitter(model_of(sample), as_plain_em=plan.method.plain_em, jackknife=inference == "jackknife")
        for model, sample in plan.samples.items()
        if find_gaps(sample.values)
    }
