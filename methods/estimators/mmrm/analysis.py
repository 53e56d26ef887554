"""An MMRM from its plan to its result."""

import numpy as np

from rtbmi.methods.estimators.mmrm.cross_check import cross_check
from rtbmi.methods.estimators.mmrm.findings import about_mmrm
from rtbmi.methods.estimators.mmrm.inference import infer_quantities
from rtbmi.methods.estimators.mmrm.model import has_response, quantity_rows
from rtbmi.methods.estimators.mmrm.reml import RemlFit, fit_mmrm, minus_2_log_likelihood
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.inference.results_table import tabulate
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import Diagnostics, MixedModelFit, Result
from rtbmi.methods.scales import as_recorded
from rtbmi.methods.trial import Flags


def infer_mmrm(plan: Plan) -> Inferences:
    """All that a simulation needs. Raises InputError if no structure converges."""
    fit = fit_mmrm(plan)
    return infer_quantities(fit, quantity_rows(plan, fit.model), plan.method.inference)


def analyse_mmrm(plan: Plan) -> Result:
    trial, method, fit = plan.trial, plan.method, fit_mmrm(plan)
    rows, primary = quantity_rows(plan, fit.model), method.inference[0]
    inferences, report = infer_quantities(fit, rows, method.inference), _report(plan, fit)
    diagnostics = Diagnostics(
        models=(),
        unseen_levels=(),
        resampling=(),
        cross_check=cross_check(plan, fit, infer_quantities(fit, rows, ("satterthwaite",))),
        shortfalls=(),
        primary=primary,
        inference_listed=method.inference_listed,
        abandoned=(),
        too_narrow=(),
        fewest_of_a_level=None,
        mmrm=report,
    )
    endpoint = as_recorded(trial.outcome[:, -1].copy(), method)
    return Result(
        table=tabulate(plan, inferences, primary),
        diagnostics=diagnostics,
        imputed_mean=endpoint,
        imputed_sd=np.where(np.isnan(endpoint), np.nan, 0.0),
        endpoints=np.empty((len(endpoint), 0)),
        strategy=plan.strategy,
        imputed_by=np.full(trial.outcome.shape, ""),
        findings=about_mmrm(plan, fit, report, rows, inferences),
        tipping=None,
    )


def _report(plan: Plan, fit: RemlFit) -> MixedModelFit:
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
