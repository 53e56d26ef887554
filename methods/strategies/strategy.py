"""What a strategy is: one function, its words for the report, and its traits.

The function takes an arm's `ArmData`, and gives values for the arm's incomplete subjects at every visit, of a shape
that broadcasts to (K, n, R, M). Only the cells that the strategy applies to are used.
"""

from collections.abc import Callable
from dataclasses import dataclass

from rtbmi.methods.strategies.arm_data import ArmData
from rtbmi.methods.trial import Floats


@dataclass(frozen=True)
class Strategy:
    impute: Callable[[ArmData], Floats]
    label: str
    assumption: str  # completes "Values missing after a subject's last observed visit ..."
    uses_mar: bool = True  # if not, an arm without gaps needs no imputation model
    linear: bool = True  # in its random draws, so that conditional means give the limit of many imputations
    to_baseline: bool = False
    returns_to_mean: bool = False  # reads `return_to`
    reference_based: bool = False  # no model is fitted to its subjects' post-event values
    spares_reference: bool = False  # the reference arm, or `borrow_from`, stays MAR and lends to the others
    uses_retrieved: bool = False

    @property
    def starts_on_treatment(self) -> bool:
        """In Y − μ̂ + X̄, Y and μ̂ are what would have been had treatment gone on.

        A subject seen off treatment has already lost the effect, and a Y drawn given that would lose it twice.
        """
        return self.returns_to_mean and self.uses_mar


def strategy(label: str, assumption: str, **traits: bool) -> Callable[[Callable[[ArmData], Floats]], Strategy]:
    """Makes a `Strategy` of the function below it."""
    return lambda impute: Strategy(impute, label, assumption, **traits)
