"""What is assumed of a subject after the last observed visit.

A strategy is one function from a `Case` to values for the arm's incomplete subjects at every visit, of a
shape that broadcasts to (K, n, R, M). Only the cells that the strategy applies to are used.
Equations are numbered as in Qu and Dai (arXiv:2111.09423).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtbmi.methods.case import Case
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
    needs_change_at: str = ""  # "first" or "each" visit: two observed values in the arm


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
    needs_change_at="each",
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
    needs_change_at="first",
)
def rtb_quan(case: Case) -> Floats:
    """N(X, 2τ²)."""
    _, _, square = case.observed_change(slice(1))
    sd: Floats = np.sqrt(2 * square)
    return case.baseline + sd * case.noise()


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
    return mean + case.baseline_sd * (1 - rho**2) ** 0.5 * case.noise()


@strategy(
    "bocf", "Baseline carried forward", "were replaced by the subject's baseline", uses_mar=False, to_baseline=True
)
def bocf(case: Case) -> Floats:
    return case.baseline


def nonlinear_keys(method: Method) -> list[str]:
    """The settings that make the estimate other than linear in the draws."""
    keys = [key for key in ("bounds", "pmm_donors", "responder") if getattr(method, key)]
    return keys + [f'strategy "{method.strategy}"'] * (not STRATEGIES[method.strategy].linear)
