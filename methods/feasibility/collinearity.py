"""Whether the ANCOVA has one solution, and some variance left."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.estimators.ancova_model import set_up
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats, Term, Trial
from rtbmi.schemas.findings import Finding, refusal

COLLINEAR = 3e-4  # of a term's length left unexplained; nearer than that, estimates lose their eighth digit


def check_ancova(plan: Plan) -> Iterator[Finding]:
    yield from _check_terms(plan.trial)
    if plan.design.residual_df < 1:
        problem = f"{len(plan.trial.arm)} subjects are too few for the ANCOVA."
        yield refusal("", problem, "Use fewer covariates or factors.")
    else:
        yield from _check_variance_is_left(plan)


def check_subgroup_ancova(plan: Plan) -> Iterator[Finding]:
    """Its cells may overlap with factors, but must leave the baseline, the covariates and the outcome some variance."""
    model = set_up(plan.trial, plan.method, plan.design, plan.subgroup, np.ones((len(plan.trial.arm), 1)))
    if model.df[0] < 1 or not np.isfinite(model.lower).all():
        problem = "A mean for each arm and level leaves the ANCOVA with no unique fit."
        yield refusal("", problem, "Or use fewer covariates or factors.")


def _check_terms(trial: Trial) -> Iterator[Finding]:
    """Add the terms one by one, and name any that the earlier ones explain."""
    baseline = Term("baseline", trial.baseline)
    basis, _ = np.linalg.qr(np.eye(len(trial.arms))[trial.arm])  # orthonormal, of the terms so far
    earlier = ["the arm"]
    for term in [baseline, *sorted(trial.terms, key=lambda term: term.ancillary)]:
        name = "the baseline" if term is baseline else f'"{term.name}"'
        columns = _columns(term)
        length = np.linalg.norm(columns, axis=0)
        unexplained = (columns - basis @ (basis.T @ columns)) / np.where(length > 0, length, 1)
        directions, lengths_left, _ = np.linalg.svd(unexplained, full_matrices=False)
        is_new = lengths_left >= COLLINEAR

        # Nested factors do no harm to imputation: the rule for unobserved levels covers them.
        may_be_nested = term.ancillary and len(term.levels) > 1
        if is_new.all() or may_be_nested:
            basis = np.hstack([basis, directions[:, is_new]])
            earlier.append(name)
        else:
            cause = f"collinear with {', '.join(earlier)}" if length.any() else "the same for every subject"
            remedy = "Check the baseline column." if term is baseline else "Remove it, or what it repeats."
            yield refusal("", f"{name[0].upper()}{name[1:]} is {cause}.", remedy)


def _columns(term: Term) -> Floats:
    """Indicators of all levels but the first. Or the values less the first, so that a constant is exactly 0."""
    if len(term.levels) > 1:
        return np.eye(len(term.levels))[term.values.astype(int), 1:]
    return np.asarray(term.values - term.values[0])[:, None]


def _check_variance_is_left(plan: Plan) -> Iterator[Finding]:
    p = plan.design.matrix.shape[1]
    for visit, values in zip(plan.trial.visits, plan.trial.outcome.T, strict=True):
        observed = ~np.isnan(values)
        if observed.sum() <= p:
            continue
        x = plan.design.matrix[observed]
        y = values[observed] - values[observed][0]
        slopes, *_ = np.linalg.lstsq(x, y)
        if np.linalg.norm(y - x @ slopes) <= 1e-7 * np.linalg.norm(y):
            cause = "fixed exactly by the arm, baseline and covariates" if y.any() else "constant"
            remedy = "Check the value column, and list only visits after baseline."
            yield refusal(f'visit "{visit}"', f"The outcome is {cause}, so it has no variance.", remedy)
