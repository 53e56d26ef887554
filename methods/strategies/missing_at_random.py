"""Missing at random: subjects who left would have fared as those who stayed, given all that was observed."""

from rtbmi.methods.strategies.arm_data import ArmData
from rtbmi.methods.strategies.strategy import strategy
from rtbmi.methods.trial import Floats


@strategy("Missing at random", "kept their value imputed under missing at random (MAR)")
def mar(data: ArmData) -> Floats:
    return data.mar
