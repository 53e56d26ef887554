"""A subject is returned to baseline by Qu and Dai's method (arXiv:2111.09423), or by an older one that it improves on.

Y is a value that was imputed under missing at random, and Y* replaces it. In that completed dataset, the arm has the
mean μ̂ and the SD S at the visit. The subject's baseline is X, and the baselines that are returned to have the mean X̄
and the SD S_X. See docs/specification.md, "Return to baseline" and "Older returns to baseline".
"""

from math import sqrt

import numpy as np

from rtbmi.methods.strategies.strategy import ArmData, strategy
from rtbmi.methods.trial import Floats


@strategy(
    "Return to baseline",
    "were returned to baseline by the method of Qu and Dai (arXiv:2111.09423): from each value imputed under "
    "missing at random (MAR), the arm's mean at that visit in the same completed dataset was subtracted, and "
    "{target} was added",
    to_baseline=True,
    returns_to_mean=True,
)
def rtb(data: ArmData) -> Floats:
    """Return Y* = Y − μ̂ + X̄, which is Qu and Dai's equation 6."""
    return data.mar + (data.baseline_mean - data.mar_mean)


@strategy(
    "Return to the baseline's mean and variance",
    "were returned to the baseline's mean and variance by the method of Qu and Dai (arXiv:2111.09423): each value "
    "imputed under missing at random (MAR) was standardised by the arm's mean and SD at that visit in the same "
    "completed dataset, and given {target} and the baseline SD of the same subjects",
    linear=False,
    to_baseline=True,
    returns_to_mean=True,
)
def rtb_variance(data: ArmData) -> Floats:
    """Return Y* = (Y − μ̂)·S_X/S + X̄, which is their equation 7. S is an SD, though their text calls it a variance."""
    return (data.mar - data.mar_mean) * (data.baseline_sd / data.mar_sd) + data.baseline_mean


# --- The older returns start from the subject's own baseline, use no imputation model, and draw a standard normal z.


@strategy(
    "Baseline plus noise (Zhang)",
    "were imputed as the subject's baseline plus normal noise, with the SD of the arm's observed changes at that "
    "visit (the traditional method, which is biased when dropout depends on the outcome)",
    uses_mar=False,
    to_baseline=True,
)
def zhang(data: ArmData) -> Floats:
    """Return Y* = X + τz, where τ is the sample SD of the arm's observed changes at that visit."""
    change = data.observed_change(data.analysed_visits)
    spread = np.maximum(change.mean_square - change.mean**2, 0)
    tau: Floats = np.sqrt(spread * change.n / (change.n - 1))
    return data.baseline + tau * data.noise()


@strategy(
    "Baseline plus noise (Quan)",
    "were imputed as the subject's baseline plus normal noise, with a variance of twice the arm's mean squared "
    "change at the first visit",
    uses_mar=False,
    to_baseline=True,
)
def quan(data: ArmData) -> Floats:
    """Return Y* = X + √2·τz, where τ² is the mean of the arm's squared observed changes at the first visit."""
    tau_squared = data.observed_change(slice(0, 1)).mean_square
    sd: Floats = np.sqrt(2 * tau_squared)
    return data.baseline + sd * data.noise()


@strategy(
    "Bivariate normal return to baseline",
    "were drawn given the subject's baseline, from a bivariate normal distribution with {target}, the baseline SD "
    "of the same subjects, and correlation {rho}",
    uses_mar=False,
    to_baseline=True,
    returns_to_mean=True,
)
def bivariate(data: ArmData) -> Floats:
    """Return Y* = X̄ + ρ(X − X̄) + S_X·√(1 − ρ²)·z. Qu and Dai print its variance without the square on the SD."""
    rho = data.method.rho or 0.0
    mean = data.baseline_mean + rho * (data.baseline - data.baseline_mean)
    sd = data.baseline_sd * sqrt(1 - rho**2)
    return mean + sd * data.noise()


@strategy("Baseline carried forward", "were replaced by the subject's baseline", uses_mar=False, to_baseline=True)
def bocf(data: ArmData) -> Floats:
    return data.baseline
