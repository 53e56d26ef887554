"""Return to baseline by the method of Qu and Dai (arXiv:2111.09423), whose equation numbers these are."""

from rtbmi.methods.strategies.arm_data import ArmData
from rtbmi.methods.strategies.strategy import strategy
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
    """Equation 6: Y − μ̂ + X̄."""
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
    """Equation 7: (Y − μ̂)·Sx/Sy + X̄. Sy is a standard deviation, though the paper's text says variance."""
    return (data.mar - data.mar_mean) * (data.baseline_sd / data.mar_sd) + data.baseline_mean
