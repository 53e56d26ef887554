"""What is assumed of a subject after the last observed visit.

A strategy is one function from a `Case` to values for the arm's incomplete subjects at every visit, of a
shape that broadcasts to (K, n, R, M). Only the cells that the strategy applies to are used.
Equations are numbered as in Qu and Dai (arXiv:2111.09423).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from rtbmi.methods.strategies.arm_data import Case
from rtbmi.methods.strategies.reference_based import around, at_event, before_event, means
from rtbmi.methods.trial import Floats
from rtbmi.schemas.study import Method


@dataclass(frozen=True)
class Strategy:
    impute: Callable[[Case], Floats]
    label: str
    assumption: str  # completes "Values missing after a subject's last observed visit ..."
    uses_mar: bool = True  # if not, an arm without gaps needs no imputation model
    linear: bool = True  # in its random draws, so that conditional means give the limit of many imputations
    to_baseline: bool = False
    returns_to_mean: bool = False  # reads `return_to`
    reference_based: bool = False  # no model is fitted to its subjects' post-event values
    spares_reference: bool = False  # the reference arm stays MAR, and lends to the others
    uses_retrieved: bool = False

    @property
    def starts_on_treatment(self) -> bool:
        """In Y − μ̂ + X̄, Y and μ̂ are what would have been had treatment gone on.

        A subject seen off treatment has already lost the effect, and a Y drawn given that would lose it twice.
        """
        return self.returns_to_mean and self.uses_mar


STRATEGIES: dict[str, Strategy] = {}


def strategy(
    name: str, label: str, assumption: str, **traits: Any
) -> Callable[[Callable[[Case], Floats]], Callable[[Case], Floats]]:
    def register(impute: Callable[[Case], Floats]) -> Callable[[Case], Floats]:
        STRATEGIES[name] = Strategy(impute, label, assumption, **traits)
        return impute

    return register


@strategy("mar", "Missing at random", "kept their value imputed under missing at random (MAR)")
def mar(case: Case) -> Floats:
    return case.mar


@strategy(
    "rtb",
    "Return to baseline",
    "were returned to baseline by the method of Qu and Dai (arXiv:2111.09423): from each value imputed under "
    "missing at random (MAR), the arm's mean at that visit in the same completed dataset was subtracted, and "
    "{target} was added",
    to_baseline=True,
    returns_to_mean=True,
)
def rtb(case: Case) -> Floats:
    """Equation 6: Y − μ̂ + X̄."""
    return case.mar + (case.baseline_mean - case.mar_mean)


@strategy(
    "rtb-variance",
    "Return to the baseline's mean and variance",
    "were returned to the baseline's mean and variance by the method of Qu and Dai (arXiv:2111.09423): each value "
    "imputed under missing at random (MAR) was standardised by the arm's mean and SD at that visit in the same "
    "completed dataset, and given {target} and the baseline SD of the same subjects",
    linear=False,
    to_baseline=True,
    returns_to_mean=True,
)
def rtb_variance(case: Case) -> Floats:
    """Equation 7: (Y − μ̂)·Sx/Sy + X̄. Sy is a standard deviation, though the paper's text says variance."""
    return (case.mar - case.mar_mean) * (case.baseline_sd / case.mar_sd) + case.baseline_mean


@strategy(
    "rtb-zhang",
    "Baseline plus noise (Zhang)",
    "were imputed as the subject's baseline plus normal noise, with the SD of the arm's observed changes at that "
    "visit (the traditional method, which is biased when dropout depends on the outcome)",
    uses_mar=False,
    to_baseline=True,
)
def rtb_zhang(case: Case) -> Floats:
    """X + N(0, τ²)."""
    n, mean, square = case.observed_change(slice(-len(case.mar), None))
    tau: Floats = np.sqrt(np.maximum(square - mean**2, 0) * n / (n - 1))
    return case.baseline + tau * case.noise()


@strategy(
    "rtb-quan",
    "Baseline plus noise (Quan)",
    "were imputed as the subject's baseline plus normal noise, with a variance of twice the arm's mean squared "
    "change at the first visit",
    uses_mar=False,
    to_baseline=True,
)
def rtb_quan(case: Case) -> Floats:
    """N(X, 2τ²)."""
    _, _, square = case.observed_change(slice(1))
    imputed: Floats = case.baseline + np.sqrt(2 * square) * case.noise()
    return imputed


@strategy(
    "rtb-bivariate",
    "Bivariate normal return to baseline",
    "were drawn given the subject's baseline, from a bivariate normal distribution with {target}, the baseline SD "
    "of the same subjects, and correlation {rho}",
    uses_mar=False,
    to_baseline=True,
    returns_to_mean=True,
)
def rtb_bivariate(case: Case) -> Floats:
    """N(X̄ + ρ(X − X̄), Sx²(1 − ρ²)). The paper drops the square on σ."""
    rho = case.method.rho or 0.0
    mean = case.baseline_mean + rho * (case.baseline - case.baseline_mean)
    return mean + case.baseline_sd * sqrt(1 - rho**2) * case.noise()


@strategy(
    "bocf", "Baseline carried forward", "were replaced by the subject's baseline", uses_mar=False, to_baseline=True
)
def bocf(case: Case) -> Floats:
    return case.baseline


@strategy(
    "jr",
    "Jump to reference",
    "were imputed by jump to reference: after the event, the subject has the reference arm's means",
    reference_based=True,
    spares_reference=True,
)
def jump_to_reference(case: Case) -> Floats:
    own, reference = case.both_models
    return around(case, np.where(before_event(case), means(case, own), means(case, reference)), own, reference)


@strategy(
    "cr",
    "Copy reference",
    "were imputed by copy reference: as if the subject had been in the reference arm throughout",
    reference_based=True,
    spares_reference=True,
)
def copy_reference(case: Case) -> Floats:
    _, reference = case.both_models
    return around(case, means(case, reference), reference, reference)


@strategy(
    "cir",
    "Copy increments in reference",
    "were imputed by copy increments in reference: after the event, the subject's mean moves as the reference's does",
    reference_based=True,
    spares_reference=True,
)
def copy_increments(case: Case) -> Floats:
    own, reference = case.both_models
    mean, theirs = means(case, own), means(case, reference)
    later = theirs + at_event(case, mean) - at_event(case, theirs)
    return around(case, np.where(before_event(case), mean, later), own, reference)


@strategy(
    "lmcf",
    "Last mean carried forward",
    "were imputed by last mean carried forward: after the event, the subject's mean stays where it was",
    reference_based=True,
)
def last_mean_carried_forward(case: Case) -> Floats:
    own = case.models[case.arm.number]
    mean = means(case, own)
    return around(case, np.where(before_event(case), mean, at_event(case, mean)), own, own)


@strategy(
    "washout",
    "Washout",
    "were imputed, in an active arm, from the regression on baseline and covariates alone among the reference "
    "arm's subjects observed at that visit (washout), and in the reference arm under missing at random",
    uses_mar=False,
    spares_reference=True,
)
def washout(case: Case) -> Floats:
    visits = case.reference.outcome.T[-len(case.mar) :]
    return np.array([case.from_regression(case.reference, values) for values in visits])


@strategy(
    "retrieved-dropout",
    "Retrieved dropouts",
    "were imputed at the endpoint from the regression on baseline and covariates among the arm's retrieved "
    "dropouts, who had an event and still have an endpoint, and at earlier visits under missing at random",
    uses_mar=False,
    uses_retrieved=True,
)
def retrieved_dropout(case: Case) -> Floats:
    retrieved = case.trial.events is not None and case.trial.events.retrieved[case.arm.rows]
    return case.from_regression(case.arm, np.where(retrieved, case.arm.outcome[:, -1], np.nan))


def nonlinear_keys(method: Method) -> list[str]:
    """The settings that make the estimate other than linear in the draws."""
    keys = [key for key in ("bounds", "pmm_donors", "responder") if getattr(method, key)]
    return keys + [f'strategy "{name}"' for name in method.strategies if not STRATEGIES[name].linear]
