"""Whether Rubin's rules give a clearly smaller standard error than resampling."""

from math import sqrt

from rtbmi.methods.diagnostics.imbalance import WORTH_RESAMPLING, imbalance_share
from rtbmi.methods.estimators.estimator import Quantity
from rtbmi.methods.estimators.means import DIFFERENCE
from rtbmi.methods.inference.fallback import attempts
from rtbmi.methods.inference.inferences import Inferences, pool_resamples
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.inference.resampling import FEW_IMPUTATIONS, nonlinear_keys, resample_all
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import TooNarrow
from rtbmi.methods.trial import Floats


def too_narrow(plan: Plan, inferences: Inferences) -> tuple[TooNarrow, ...]:
    """Among the differences at the endpoint."""
    if "rubin" not in inferences.pooled:
        return ()
    resampled = next(((name, inferences.pooled[name]) for name in inferences.resampled), None)
    if resampled is None and plan.method.inference_listed and imbalance_share(plan) > WORTH_RESAMPLING:
        resampled = _resample_to_compare(plan, inferences.mc_error)
    if resampled is None:
        return ()

    inference, by_resampling = resampled
    rubin_se, resampled_se = inferences.pooled["rubin"].se, by_resampling.se
    lowest_ratio = _lowest_ratio(plan, inference)
    endpoint = len(plan.trial.visits) - 1
    differences = {arm: plan.quantities.index(Quantity(endpoint, DIFFERENCE, arm)) for arm in plan.trial.active_arms}
    return tuple(
        TooNarrow(plan.trial.arms[arm], float(rubin_se[q]), inference, float(resampled_se[q]))
        for arm, q in differences.items()
        if rubin_se[q] < lowest_ratio * resampled_se[q]
    )


def _lowest_ratio(plan: Plan, inference: str) -> float:
    # Under other strategies Rubin's rules are sound, and it is resampling that errs upwards in a small trial.
    ratio = 0.9 if plan.returns_to_mean else 0.8
    if inference == "bootstrap":
        relative_mc_error = 1 / sqrt(2 * plan.method.resamples)  # of the bootstrap's SE
        return min(ratio, 1 - 2 * relative_mc_error)
    return ratio


def _resample_to_compare(plan: Plan, mc_error: Floats) -> tuple[str, Pooled] | None:
    """As the default inference would, but for the ANCOVA alone and with few imputations."""
    no_other_estimator = {estimator.key: None for estimator in plan.estimators if estimator.key}
    method = plan.method.model_copy(update={**no_other_estimator, "tipping": {}, "inference_listed": False})
    method = method.model_copy(update={"bootstrap_imputations": FEW_IMPUTATIONS if nonlinear_keys(method) else None})
    lighter = plan.with_method(method)

    last = attempts(lighter, "bootstrap", resample_all(lighter, "bootstrap"))[-1]
    if not last.usable:
        return None
    of_ancova = slice(len(lighter.quantities))  # its quantities come first
    return last.report.inference, pool_resamples(lighter, last, mc_error[of_ancova])
