"""What is assumed of a subject after the last observed visit.

A strategy is one function from a `Case` to values for the arm's incomplete subjects at every visit, of a
shape that broadcasts to (K, n, R, M). Only the cells that the strategy applies to are used.
Equations are numbered as in Qu and Dai (arXiv:2111.09423).
"""

from collections.abc import Callable
from dataclasses import dataclass

from rtbmi.methods.case import Case
from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Strategy:
    impute: Callable[[Case], Floats]
    label: str
    assumption: str  # completes "Values missing after a subject's last observed visit ..."
    returns_to_mean: bool = False  # reads `return_to`


STRATEGIES: dict[str, Strategy] = {}


def strategy(
    name: str, label: str, assumption: str, **traits: bool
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
    returns_to_mean=True,
)
def rtb(case: Case) -> Floats:
    """Equation 6: Y − μ̂ + X̄."""
    return case.mar + (case.baseline_mean - case.mar_mean)
