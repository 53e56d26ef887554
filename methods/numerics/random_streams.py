"""Random streams. Each piece of work has its own, so no result depends on what ran before or beside it."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rtbmi.methods.trial import Floats


class Stream(IntEnum):
    """The first word of a stream's spawn key. Stored runs depend on these numbers."""

    PARAMETERS = 1
    IMPUTATION = 2
    STRATEGY = 3
    RESAMPLES = 4
    RESAMPLE_IMPUTATION = 5
    SIMULATED_TRIAL = 6
    LARGE_TRIAL = 7


def generator(seed: int, stream: Stream, *position: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *position)))


@dataclass(frozen=True)
class Randomness:
    """That of M imputations. Without a generator there is one imputation: the conditional mean."""

    rng: np.random.Generator | None = None
    imputations: int = 1

    @property
    def draws(self) -> bool:
        return self.rng is not None

    def normal(self, *shape: int) -> Floats:
        """Standard normals, or their mean: (*shape, M)."""
        if self.rng is None:
            return np.zeros((*shape, 1))
        return self.rng.standard_normal((*shape, self.imputations))

    def chi_square(self, df: Floats) -> Floats:
        """(V, R, M), from degrees of freedom (V, R, 1). Only where it `draws`."""
        assert self.rng is not None
        return self.rng.chisquare(df, (*df.shape[:-1], self.imputations))


NO_DRAWS = Randomness()


def randomness_for(imputations: int, seed: int, stream: Stream, *position: int) -> Randomness:
    """For that many drawn imputations; 0 asks for conditional means."""
    return Randomness(generator(seed, stream, *position), imputations) if imputations else NO_DRAWS
