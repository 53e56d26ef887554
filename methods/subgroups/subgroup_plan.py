"""The plan of one subgroup column's analysis, and which of its arms and levels are large enough to report."""

from dataclasses import replace

import numpy as np

from rtbmi.methods.contract import without_estimators
from rtbmi.methods.means import cell_of_subject
from rtbmi.methods.nesting import is_fixed_by
from rtbmi.methods.plan import Plan, lay_out
from rtbmi.methods.trial import Flags, Ints, Term
from rtbmi.schemas import limits

FEWEST_OBSERVED = 2  # endpoints in a cell, which is an arm within a level
FEWEST_FOR_BOOTSTRAP = 8  # endpoints in a level. With fewer, the expanded t interval is over 6 SEs on each side


def subgroup_plan(plan: Plan, subgroup: Term) -> Plan:
    """The column joins the imputation model. It replaces any term that it fixes, such as itself as a factor."""
    kept = [term for term in plan.trial.terms if not is_fixed_by(subgroup, term)]
    trial = replace(plan.trial, terms=(*kept, replace(subgroup, ancillary=True)), subgroups=())
    # It is at the endpoint alone, with common slopes.
    method = without_estimators(plan.method, [each for each in plan.estimators if not each.in_subgroups])
    method = method.model_copy(update={"tipping": {}, "average": {}, "subgroups": (), "interactions": False})
    return lay_out(trial, method, len(trial.visits) - 1, subgroup)


def cell_counts(plan: Plan, subgroup: Term) -> tuple[Ints, Ints]:
    """The subjects, and those of them with an endpoint: (levels as results list them, A)."""
    cell, shape = cell_of_subject(plan.trial, subgroup), (len(subgroup.levels), len(plan.arms))
    has_endpoint = ~np.isnan(plan.trial.outcome[:, -1])
    subjects, observed = (np.bincount(of, minlength=shape[0] * shape[1]) for of in (cell, cell[has_endpoint]))
    return subjects.reshape(shape), observed.reshape(shape)


def uses_own_variance(plan: Plan, inference: str) -> bool:
    """Whether a cell's SE rests on its own subjects alone, and not on a variance that all cells share."""
    return inference in ("bootstrap", "jackknife", "sandwich") or plan.method.variance != "model"


def large_enough(plan: Plan, subgroup: Term, inference: str) -> Flags:
    """(levels, A)."""
    subjects, observed = cell_counts(plan, subgroup)
    fewest_subjects = limits.FEWEST_TO_RESAMPLE if uses_own_variance(plan, inference) else 0
    has_interval = observed.sum(axis=1, keepdims=True) >= (FEWEST_FOR_BOOTSTRAP if inference == "bootstrap" else 0)
    return np.asarray((observed >= FEWEST_OBSERVED) & (subjects >= fewest_subjects) & has_interval)
