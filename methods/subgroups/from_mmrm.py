"""A subgroup's MMRM, which has a mean for each arm, level and visit."""

from rtbmi.methods.mmrm.findings import fell_back
from rtbmi.methods.mmrm.fit import fit_mmrm
from rtbmi.methods.mmrm.inference import f_test, infer
from rtbmi.methods.mmrm.model import quantity_rows
from rtbmi.methods.plan import Plan
from rtbmi.methods.subgroups.interaction import Test, interaction_contrasts
from rtbmi.methods.subgroups.subgroup_result import SubgroupResult, not_analysed, subgroup_result
from rtbmi.schemas.findings import InputError


def analyse_subgroup_mmrm(plan: Plan) -> SubgroupResult:
    assert plan.subgroup
    try:
        fit = fit_mmrm(plan)
    except InputError as error:
        return not_analysed(plan, error.findings)

    rows, tests = quantity_rows(plan, fit.model), dict[str, Test]()
    for inference in plan.method.inference:
        contrasts = interaction_contrasts(plan, plan.subgroup, inference)
        tests[inference] = Test(*f_test(fit, contrasts @ rows, inference))
    inferences = infer(fit, rows, plan.method.inference)
    return subgroup_result(plan, inferences, plan.method.inference[0], tests, fell_back(fit))
