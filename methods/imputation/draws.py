"""Imputations are made from posterior draws of the parameters, or from their maximum-likelihood (ML) fit.

Start at `fit_model`. See docs/specification.md, "Posterior draws" and "Data augmentation".
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, log

import numpy as np

from rtbmi.methods.imputation.em import Convergence, Sample
from rtbmi.methods.imputation.gap_sums import (
    GapSums,
    filled_products,
    given_known,
    lay_out_gaps,
    residual_weights,
)
from rtbmi.methods.imputation.missing_values import find_gaps
from rtbmi.methods.imputation.regression import Noise, Parameters, Sums, noise_for, regress, standardise
from rtbmi.methods.numerics.batches import BATCH, BLOCK, pieces, reuse_freed_memory
from rtbmi.methods.numerics.design_matrix import DesignMatrix
from rtbmi.methods.numerics.progress import Work, working
from rtbmi.methods.numerics.random_streams import Randomness, Stream, randomness_for
from rtbmi.methods.result import ModelFit
from rtbmi.methods.trial import Floats

FORGOTTEN = 1e-3  # how much of its start a chain may remember
FEWEST_STEPS = 5
RATE_ROUNDING = 1e-4


def steps_needed(rate: float) -> int:
    """Return the length of a chain, t = max(5, ⌈log 0.001 / log ρ⌉), after which ρᵗ ≤ 0.001.

    A chain forgets its start at EM's rate ρ, because both rates are the largest fraction of missing information.
    """
    rate = min(max(rate, 1e-3), 0.995)
    return max(FEWEST_STEPS, ceil(log(FORGOTTEN) / log(rate)))


def with_stored_rate(sample: Sample, stored: float) -> Sample:
    """Return a sample whose chains are as long as a stored run's were, if only rounding would make them differ.

    EM's rate is a ratio of two tiny steps, so other software or another processor can move it in the sixth decimal.
    Once in thousands of slow fits, that would add a step to the chains or take one away, and so change every draw.
    """
    rate = sample.maximum_likelihood.convergence.rate
    is_rounding = abs(rate - stored) < RATE_ROUNDING and steps_needed(rate) != steps_needed(stored)
    return replace(sample, stored_rate=stored) if is_rounding else sample


def augment(gaps: GapSums, sums: Sums, start: Parameters, steps: Iterable[Sequence[Floats]], work: Work) -> Parameters:
    """Run M independent chains of data augmentation (Schafer 1997), and return the last draw of each.

    `steps` gives the random numbers of each step: a standard normal for each gap, and then the parameters' `Noise`.
    """
    at = start
    for z, *noise in steps:
        # Draw the gaps given the parameters, and then the parameters given the data, which are now monotone.
        y = given_known(gaps, residual_weights(at)).values(z)
        of_gaps = filled_products(gaps, y, y[gaps.later] * y[gaps.earlier])
        products = [known + added[:, :, None] for known, added in zip(sums.products, of_gaps, strict=True)]
        at = regress(products, sums, Noise(*noise))
        work.advance(z.shape[-1])
    return at


def _steps_of_batches(gaps: GapSums, sums: Sums, steps: int, batches: Sequence[Randomness]) -> Iterator[list[Floats]]:
    """Yield each step's random numbers for several batches of chains, so that those can run as one.

    The stream serves one batch after another, so the numbers of all but the last are drawn in advance.
    """

    def of_batch(random: Randomness) -> Iterator[list[Floats]]:
        for _ in range(steps):
            yield [random.normal(len(gaps.subject)), *(noise_for(sums, random) or ())]

    in_advance = [list(of_batch(random)) for random in batches[:-1]]
    for step in zip(*in_advance, of_batch(batches[-1]), strict=True):
        yield [np.concatenate(parts, axis=-1) for parts in zip(*step, strict=True)]


def _run_chains(sample: Sample, gaps: GapSums, sums: Sums, steps: int, random: Randomness) -> Parameters:
    """Return the last draw of each imputation's own chain, which starts at the ML fit."""
    start = sample.maximum_likelihood.parameters
    batches = [Randomness(random.rng, len(each)) for each in pieces(random.imputations, BATCH // sample.draw_size)]
    # As many batches run together as there is room for, with their random numbers.
    held_for_a_chain = max(sample.fit_size, steps * (len(gaps.subject) + start.beta.size + start.gamma.size))
    with working(f"Imputation model of {sample.name}", random.imputations * steps) as work:
        draws = [
            augment(gaps, sums, start, _steps_of_batches(gaps, sums, steps, [batches[i] for i in together]), work)
            for together in pieces(len(batches), BLOCK // (held_for_a_chain * batches[-1].imputations))
        ]
    return Parameters(
        beta=np.concatenate([each.beta for each in draws], axis=-1),
        gamma=np.concatenate([each.gamma for each in draws], axis=-1),
        sigma=np.concatenate([each.sigma for each in draws], axis=-1),
    )


@dataclass(frozen=True)
class ImputationFit:
    parameters: Parameters
    report: ModelFit


def fit_model(sample: Sample, imputations: int, seed: int) -> ImputationFit:
    """Return posterior draws for that many `imputations`, or the ML fit if that is 0, with a report of the fit."""
    data = standardise(sample.design, sample.values)
    groups = find_gaps(data.values)
    random = randomness_for(imputations, seed, Stream.PARAMETERS, sample.stream)

    reuse_freed_memory()
    steps = 0
    if imputations and not groups:
        # Monotone data have their posterior in closed form.
        sums = data.sums(np.ones((len(data.values), 1)), sample.ridge)
        parameters = regress(sums.products, sums, noise_for(sums, random))
    elif imputations and sample.maximum_likelihood.exists:
        steps = steps_needed(sample.stored_rate or sample.maximum_likelihood.convergence.rate)
        gaps = lay_out_gaps(data.design.matrix, groups)
        sums = data.sums(np.ones((len(data.values), 1)), sample.ridge)
        parameters = _run_chains(sample, gaps, sums, steps, random)
    else:
        parameters = sample.maximum_likelihood.parameters

    convergence = sample.maximum_likelihood.convergence if groups else Convergence()
    report = ModelFit(
        name=sample.name,
        subjects_with_gaps=sum(len(gaps.rows) for gaps in groups),
        em_iterations=convergence.iterations,
        em_rate=convergence.rate,
        augmentation_steps=steps,
        on_treatment=sample.on_treatment,
        ridge=sample.ridge,
    )
    return ImputationFit(data.restore(parameters), report)


def fit_resamples(
    design: DesignMatrix, values: Floats, weights: Floats, random: Randomness, ridge: float = 0.0
) -> Parameters:
    """Return posterior draws, or the ML fit, for each column of `weights` (n, R). The values must be monotone."""
    data = standardise(design, values)
    sums = data.sums(weights, ridge)
    return data.restore(regress(sums.products, sums, noise_for(sums, random)))
