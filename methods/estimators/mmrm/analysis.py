"""`analyse_mmrm` takes an MMRM from its plan to its inferences, its report of the fit and its findings."""

from rtbmi.methods.contract import ObservedFit
from rtbmi.methods.estimators.mmrm.checks import about_mmrm, fell_back
from rtbmi.methods.estimators.mmrm.cross_check import cross_check
from rtbmi.methods.estimators.mmrm.inference import f_test, infer_quantities
from rtbmi.methods.estimators.mmrm.model import has_response, quantity_rows
from rtbmi.methods.estimators.mmrm.reml import RemlFit, fit_mmrm, minus_2_log_likelihood
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import MixedModelFit
from rtbmi.methods.trial import Flags, Floats
from rtbmi.schemas.findings import Finding


def analyse_mmrm(plan: Plan) -> ObservedFit:
    """Return the fitted MMRM under each inference that is listed, or raise `InputError` if no structure converges."""
    fit = fit_mmrm(plan)
    rows = quantity_rows(plan, fit.model)
    inferences = infer_quantities(fit, rows, plan.method.inference)

    def joint_test(contrasts: Floats, inference: str) -> tuple[float, float]:
        return f_test(fit, contrasts @ rows, inference)

    def examine() -> tuple[MixedModelFit, float, tuple[Finding, ...]]:
        report = _report(plan, fit)
        difference = cross_check(plan, fit, infer_quantities(fit, rows, ("satterthwaite",)))
        return report, difference, tuple(about_mmrm(plan, fit, report, rows, inferences))

    return ObservedFit(inferences, tuple(fell_back(fit)), joint_test, examine)


def _report(plan: Plan, fit: RemlFit) -> MixedModelFit:
    """Return the facts of the fit that the diagnostics keep, with the covariance in the response's own units."""
    trial, model = plan.trial, fit.model

    def by_arm(chosen: Flags) -> dict[str, int]:
        return {trial.arms[arm]: int((chosen & (trial.arm == arm)).sum()) for arm in trial.arm_order}

    return MixedModelFit(
        structure=fit.structure,
        left=fit.left,
        iterations=fit.iterations,
        subjects=by_arm(has_response(trial)),
        without_response=by_arm(~has_response(trial)),
        observations=model.observations,
        minus_2_log_likelihood=minus_2_log_likelihood(model, fit.point),
        covariance_parameters=len(fit.point.theta),
        covariance=tuple(map(tuple, (model.unit**2 * fit.point.covariance).tolist())),
    )
