"""Every strategy, by its name in a study file."""

from rtbmi.methods.strategies import (
    composite,
    donors,
    missing_at_random,
    own_baseline,
    reference_based,
    return_to_baseline,
)
from rtbmi.methods.strategies.strategy import Strategy

# Add a new one at the end. An arm's strategies draw their random numbers in this order, so stored runs depend on it.
STRATEGIES: dict[str, Strategy] = {
    "mar": missing_at_random.mar,
    "rtb": return_to_baseline.rtb,
    "rtb-variance": return_to_baseline.rtb_variance,
    "rtb-zhang": own_baseline.zhang,
    "rtb-quan": own_baseline.quan,
    "rtb-bivariate": own_baseline.bivariate,
    "bocf": own_baseline.bocf,
    "jr": reference_based.jump_to_reference,
    "cr": reference_based.copy_reference,
    "cir": reference_based.copy_increments,
    "lmcf": reference_based.last_mean_carried_forward,
    "washout": donors.washout,
    "retrieved-dropout": donors.retrieved_dropout,
    "worst": composite.worst,
}
