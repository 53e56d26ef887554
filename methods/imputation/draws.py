"""The parameters that imputations are made from: posterior draws, or the maximum-likelihood (ML) fit."""

from dataclasses import dataclass

import numpy as np

from rtbmi.methods.imputation.augmentation import augment, steps_needed
from rtbmi.methods.imputation.em import Convergence
from rtbmi.methods.imputation.gap_sums import lay_out_gaps, with_known_part
from rtbmi.methods.imputation.missing_values import Gaps, find_gaps
from rtbmi.methods.imputation.parameters import Parameters
from rtbmi.methods.imputation.regression import regress
from rtbmi.methods.imputation.sample import Sample
from rtbmi.methods.imputation.standardise import Standardised, standardise
from rtbmi.methods.numerics.batches import BATCH, pieces
from rtbmi.methods.numerics.design_matrix import Design
from rtbmi.methods.numerics.progress import working
from rtbmi.methods.numerics.random_streams import Randomness, Stream, randomness_for
from rtbmi.methods.result import ModelFit
from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Fit:
    parameters: Parameters
    report: ModelFit


def fit_model(sample: Sample, imputations: int, seed: int) -> Fit:
    """Posterior draws for that many imputations, or the ML fit for 0."""
    data = standardise(sample.design, sample.values)
    groups = find_gaps(data.values)
    random = randomness_for(imputations, seed, Stream.PARAMETERS, sample.stream)

    steps = 0
    if imputations and not groups:
        # Monotone data have their posterior in closed form.
        sums = data.sums(np.ones((len(data.values), 1)), sample.ridge)
        parameters = regress(sums.products, sums, random)
    elif imputations and sample.maximum_likelihood.exists:
        steps = steps_needed(sample.maximum_likelihood.convergence)
        parameters = _by_augmentation(sample, data, groups, steps, random)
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
    return Fit(data.restore(parameters), report)


def _by_augmentation(
    sample: Sample, data: Standardised, groups: list[Gaps], steps: int, random: Randomness
) -> Parameters:
    """A chain for each imputation, started at the ML fit."""
    gaps, weights = lay_out_gaps(data.design.matrix, groups), np.ones((len(data.values), 1))
    sums = with_known_part(data.sums(weights, sample.ridge), gaps, weights)
    start = sample.maximum_likelihood.parameters
    with working(f"Imputation model of {sample.name}", random.imputations * steps) as work:
        batches = [
            augment(gaps, sums, start, steps, Randomness(random.rng, len(chains)), work)
            for chains in pieces(random.imputations, BATCH // sample.fit_size)
        ]
    return Parameters(
        beta=np.concatenate([batch.beta for batch in batches], axis=-1),
        gamma=np.concatenate([batch.gamma for batch in batches], axis=-1),
        sigma=np.concatenate([batch.sigma for batch in batches], axis=-1),
    )


def fit_resamples(
    design: Design, values: Floats, weights: Floats, random: Randomness, ridge: float = 0.0
) -> Parameters:
    """A fit, or draws, for each column of `weights` (n, R). The values must be monotone."""
    data = standardise(design, values)
    sums = data.sums(weights, ridge)
    return data.restore(regress(sums.products, sums, random))
