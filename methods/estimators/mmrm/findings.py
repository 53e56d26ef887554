"""Findings about an MMRM: what it had to do, what it left out, and how far its intervals can be trusted."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.contract import Quantity
from rtbmi.methods.diagnostics.distributions import FAR_OFF
from rtbmi.methods.diagnostics.estimates import LEAST_SHARE, TOO_NARROW, about_estimates, about_unequal_variances
from rtbmi.methods.estimators.mmrm.inference import infer_quantities, sandwich_moments
from rtbmi.methods.estimators.mmrm.reml import RemlFit, reasons
from rtbmi.methods.estimators.mmrm.settings import is_by_visit
from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.means import LSMEAN, lsmean_rows
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import MixedModelFit
from rtbmi.methods.scales import response
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, caution, quoted, warning
from rtbmi.schemas.study import Method

# An analysis that is `based_on` one by imputation inherits these. They ask for nothing that an MMRM fails to give.
HARMLESS_KEYS = ("imputations", "resamples", "seed", "return_to", "model", "strata")
MUCH_WIDER = 1.1  # as a ratio of SEs; there, a 95% interval covers 92.5%


def about_mmrm(plan: Plan, fit: RemlFit, report: MixedModelFit, rows: Floats, made: Inferences) -> tuple[Finding, ...]:
    """`rows` are the quantities'. The caller knows the file and the analysis, and adds them."""
    return (
        *_left_out(report),
        *_not_estimable(plan, fit, made),
        *_lsmeans_of_those_who_stayed(plan, made),
        *_structure_too_simple(plan, fit, rows, made),
        *_arms_too_unlike(plan),
        *_sandwich_too_small(plan, fit, rows),
        *about_estimates(plan),
        *unused_keys(plan.method),
    )


def unused_keys(method: Method) -> Iterator[Finding]:
    for key in HARMLESS_KEYS:
        if method.is_set(key):
            yield Finding("", f"key {key}", "An MMRM imputes and draws nothing, so this key is not used.", "", "note")


def fell_back(fit: RemlFit) -> Iterator[Finding]:
    if fit.left:
        problem = f'The covariance is "{fit.structure}", the first that converged. {reasons(fit.left)}'
        yield caution("fallback covariance", "key mmrm.covariance", problem, "Check that the analysis plan allows it.")


def _left_out(report: MixedModelFit) -> Iterator[Finding]:
    counts = {arm: count for arm, count in report.without_response.items() if count}
    if counts:
        total = sum(counts.values())
        by_arm = ", ".join(f'{count} in "{arm}"' for arm, count in counts.items())
        problem = (
            f"The MMRM leaves out {total} of the {total + sum(report.subjects.values())} subjects, "
            f"for want of any value after baseline ({by_arm})."
        )
        yield Finding("", "", problem, "", "note")


def _not_estimable(plan: Plan, fit: RemlFit, made: Inferences) -> Iterator[Finding]:
    """Only LS means can be, since `check` refuses an analysis whose comparisons are."""
    lacking = [each for each, estimate in zip(plan.quantities, made.estimate, strict=True) if np.isnan(estimate)]
    if not lacking:
        return
    trial, visit = fit.model.trial, lacking[0].visit
    is_observed = ~np.isnan(trial.outcome[:, visit])
    unseen = [
        f'no subject with {term.name} "{name}" is observed at "{trial.visits[visit]}"'
        for term in trial.terms
        for level, name in enumerate(term.levels)
        if is_by_visit(term.name, plan.method) and level not in term.values[is_observed]
    ]
    cause = unseen[0] if unseen else "the subjects observed there do not determine every term's effect"
    visits = quoted(dict.fromkeys(each.visit_name(trial) for each in lacking))
    problem = f"The LS means at {visits} cannot be estimated, because {cause}. Comparisons of arms are not affected."
    yield warning("key mmrm.by_visit", problem, "Pool the small levels, or take the term out of by_visit.")


def _lsmeans_of_those_who_stayed(plan: Plan, made: Inferences) -> Iterator[Finding]:
    """A subject weighs in the covariates' means once for each value. The slopes are the observed endpoints'."""
    trial, method, x = plan.trial, plan.method, plan.design.matrix
    is_observed = ~np.isnan(trial.outcome)
    seen = is_observed[:, -1]
    slopes = np.linalg.lstsq(x[seen], response(trial.outcome[seen, -1], trial.baseline[seen], method))[0]
    weights = np.column_stack([is_observed.sum(axis=1), np.ones(len(x))])
    as_reported, for_all = lsmean_rows(trial, method, plan.design, None, weights)[0] @ slopes  # any arm would do
    lsmeans = [plan.quantities.index(Quantity(len(trial.visits) - 1, LSMEAN, arm)) for arm in trial.arm_order]
    if (abs(for_all - as_reported) > FAR_OFF * made.pooled[method.inference[0]].se[lsmeans]).any():
        problem = (
            "Subjects with missing values differ from the others in baseline or covariates, and count for less in the "
            f"LS means. For all subjects, those at the endpoint would be about {abs(for_all - as_reported):#.2g} "
            f"{'higher' if for_all > as_reported else 'lower'}{' on the log scale' if method.on_logs else ''}. "
            "Comparisons of arms are not affected."
        )
        yield warning("", problem, 'For the LS means of all subjects, impute with strategy = "mar".')


def _structure_too_simple(plan: Plan, fit: RemlFit, rows: Floats, made: Inferences) -> Iterator[Finding]:
    """A wrong structure makes the model's own SEs wrong. Only the comparisons at the endpoint are looked at."""
    visits, primary = len(plan.trial.visits), plan.method.inference[0]
    compared = [q for q, each in enumerate(plan.quantities) if each.measure.compares_arms and each.visit == visits - 1]
    if primary == "sandwich" or len(fit.point.theta) == visits * (visits + 1) // 2 or not compared:
        return
    own = made.pooled[primary].se[compared]
    robust = infer_quantities(fit, rows[compared], ("sandwich",)).pooled["sandwich"].se
    worst = int(np.argmax(np.nan_to_num(robust / own)))
    if robust[worst] > MUCH_WIDER * own[worst]:
        problem = (
            f'The structure "{fit.structure}" may not suit these data, and the intervals may be too narrow: the SE for '
            f"{_named(plan, compared[worst])} is {own[worst]:#.3g} under it, and {robust[worst]:#.3g} by the sandwich."
        )
        yield caution(
            TOO_NARROW, "key mmrm.covariance", problem, 'Use a richer structure, or list "sandwich" first in inference.'
        )


def _arms_too_unlike(plan: Plan) -> Iterator[Finding]:
    if plan.method.inference[0] != "sandwich":
        yield from about_unequal_variances(plan, "key inference", 'List "sandwich" first in inference.')


def _sandwich_too_small(plan: Plan, fit: RemlFit, rows: Floats) -> Iterator[Finding]:
    compared = [q for q, each in enumerate(plan.quantities) if each.measure.compares_arms]
    if "sandwich" not in plan.method.inference or not compared:
        return
    share = sandwich_moments(fit, rows[compared][:, fit.model.layout.kept]).share
    worst = int(np.argmin(share))
    if share[worst] < LEAST_SHARE:
        problem = (
            "There are few subjects to each coefficient, so the sandwich's intervals are too narrow: for "
            f"{_named(plan, compared[worst])}, its variance is about {abs(share[worst]):.0%} of the true one."
        )
        yield caution(TOO_NARROW, "key inference", problem, 'Use fewer terms, or rely on "kenward-roger".')


def _named(plan: Plan, position: int) -> str:
    quantity = plan.quantities[position]
    return f'"{quantity.arm_name(plan.trial)}" at "{quantity.visit_name(plan.trial)}"'
