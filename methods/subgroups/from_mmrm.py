"""A subgroup's MMRM, which has a mean for each arm, level and visit."""

from rtbmi.methods.inference.inferences import Inferences
from rtbmi.methods.mmrm.findings import fell_back
from rtbmi.methods.mmrm.fit import Fit, fit_mmrm
from rtbmi.methods.mmrm.inference import f_test, infer
from rtbmi.methods.mmrm.model import quantity_rows
from rtbmi.methods.plan import Plan
from rtbmi.methods.subgroups.interaction import Test, interaction_contrasts
from rtbmi.methods.subgroups.subgroup_result import SubgroupResult, not_analysed, subgroup_result
from rtbmi.schemas.findings import InputError


def analyse_subgroup_mmrm(plan: Plan) -> SubgroupResult:
    try:
        fit = fit_mmrm(plan)
    except InputError as error:
        return not_analysed(plan, error.findings)
    inferences, tests = _infer(plan, fit)
    return subgroup_result(plan, inferences, plan.method.inference[0], tests, fell_back(fit))


def _infer(plan: Plan, fit: Fit) -> tuple[Inferences, dict[str, Test]]:
    """The quantities, and each inference's test of the interaction."""
    assert plan.subgroup
    rows, tests = quantity_rows(plan, fit.model), dict[str, Test]()
    for inference in plan.method.inference:
        contrasts = interaction_contrasts(plan, plan.subgroup, inference)
        tests[inference] = Test(*f_test(fit, contrasts @ rows, inference))
    return infer(fit, rows, plan.method.inference), tests
