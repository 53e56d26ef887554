"""What is estimated of the mean response, by ANCOVA and MMRM alike: weighted sums of LS means over arms and visits."""

from typing import NamedTuple

import numpy as np

from rtbmi.methods.estimators.estimator import Measure, Quantity
from rtbmi.methods.trial import Floats, Term, Trial
from rtbmi.schemas.spelling import natural_key
from rtbmi.schemas.study import Method

LSMEAN = Measure("lsmean")
DIFFERENCE = Measure("difference", compares_arms=True, of_mean=True)
CONTRAST = Measure("contrast", compares_arms=True, of_mean=True)

# On logs, each of the three is given again, transformed back.
AS_RATIO = {
    LSMEAN: Measure("ratio-to-baseline", log_scale=True),
    DIFFERENCE: Measure("ratio", compares_arms=True, of_mean=True, log_scale=True),
    CONTRAST: Measure("contrast-ratio", compares_arms=True, of_mean=True, log_scale=True),
}
OF_MEANS = [*AS_RATIO, *AS_RATIO.values()]


class OverArms(NamedTuple):
    measure: Measure
    arm: int | None  # None for a contrast
    contrast: str
    weights: Floats  # (A,)


class OverVisits(NamedTuple):
    visit: int  # for an average, the last of its visits
    average: str
    weights: Floats  # (K,) of all the trial's visits


def over_arms(trial: Trial, method: Method) -> list[OverArms]:
    """Each arm's LS mean, each active arm's difference from the reference, the contrasts, and then any ratios."""
    alone = np.eye(len(trial.arms))
    listed = [OverArms(LSMEAN, arm, "", alone[arm]) for arm in trial.arm_order]
    listed += [OverArms(DIFFERENCE, arm, "", alone[arm] - alone[trial.reference]) for arm in trial.active_arms]
    for name, by_arm in method.contrasts.items():
        weights = np.zeros(len(trial.arms))
        for arm, weight in by_arm.items():
            weights[trial.arm_named(arm)] = weight
        listed.append(OverArms(CONTRAST, None, name, weights))
    if method.on_logs:
        listed += [each._replace(measure=AS_RATIO[each.measure]) for each in listed]
    return listed


def over_visits(trial: Trial, method: Method, visits: range) -> list[OverVisits]:
    """Each of the analysed `visits`, and then the averages, which may be of those alone."""
    alone = np.eye(len(trial.visits))
    listed = [OverVisits(visit, "", alone[visit]) for visit in visits]
    for name, names in method.average.items():
        weights = np.mean([alone[trial.visit_named(visit)] for visit in names], axis=0)
        listed.append(OverVisits(int(np.flatnonzero(weights)[-1]), name, weights))
    return listed


def mean_quantities(trial: Trial, method: Method, visits: range) -> list[Quantity]:
    """Visit by visit."""
    sums = over_arms(trial, method)
    return [
        Quantity(time.visit, each.measure, each.arm, each.contrast, time.average)
        for time in over_visits(trial, method, visits)
        for each in sums
    ]


def levels_in_order(subgroup: Term) -> list[int]:
    """Positions in the term's levels, as results list them."""
    return sorted(range(len(subgroup.levels)), key=lambda level: natural_key(subgroup.levels[level]))


def subgroup_quantities(trial: Trial, method: Method, subgroup: Term) -> list[Quantity]:
    """At the endpoint, level by level."""
    endpoint, sums = len(trial.visits) - 1, over_arms(trial, method)
    return [
        Quantity(endpoint, each.measure, each.arm, each.contrast, level=subgroup.levels[level])
        for level in levels_in_order(subgroup)
        for each in sums
    ]
