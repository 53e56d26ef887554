"""A chunk's resamples in batches, so that no array outgrows BATCH: their weights, and EM's fits."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.resamples.em_step import model_of
from rtbmi.methods.imputation.resamples.fits import Fitter, fit_with_gaps
from rtbmi.methods.inference.bootstrap import draw_weights
from rtbmi.methods.inference.jackknife import jackknife_weights
from rtbmi.methods.numerics.batches import BATCH, pieces, reuse_freed_memory
from rtbmi.methods.numerics.progress import Work
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats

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
