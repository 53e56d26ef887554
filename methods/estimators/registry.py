"""Every estimator of completed data."""

from rtbmi.methods.estimators.ancova.model import ANCOVA
from rtbmi.methods.estimators.estimator import Estimator
from rtbmi.methods.estimators.responder.model import RESPONDER
from rtbmi.schemas.study import Method

# Results list their quantities in this order.
ESTIMATORS: list[Estimator] = [
    ANCOVA,
    RESPONDER,
]


def estimators_of(method: Method) -> list[Estimator]:
    return [estimator for estimator in ESTIMATORS if not estimator.key or getattr(method, estimator.key)]
