"""Which strategy each subject gets, and which values a strategy may see."""

from dataclasses import replace

import numpy as np

from rtbmi.methods.imputation.regression import FEWEST_DF
from rtbmi.methods.numerics.design_matrix import coefficients, make_design
from rtbmi.methods.result import Shortfall
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.methods.trial import Events, Flags, Texts, Trial
from rtbmi.schemas.study import Method


def discard_post_event(trial: Trial) -> Trial:
    return replace(trial, outcome=np.where(trial.events.post_event, np.nan, trial.outcome)) if trial.events else trial


def while_on_treatment(trial: Trial, events: Events) -> Trial:
    """Without any value, of any parameter, that was measured off treatment."""
    off = events.post_event if events.off_treatment is None else events.off_treatment
    ancillary = {
        code: np.where(events.ancillary_off_treatment.get(code, off), np.nan, values)
        for code, values in trial.ancillary.items()
    }
    return replace(trial, outcome=np.where(off, np.nan, trial.outcome), ancillary=ancillary)


def assign(trial: Trial, method: Method) -> tuple[Texts, tuple[Shortfall, ...]]:
    """Each subject's strategy, and the arms that needed retrieved dropouts and have too few.

    Subjects in such an arm take the fallback strategy, if one is named.
    """
    longest_name = max(map(len, STRATEGIES))
    strategy = np.full(len(trial.arm), method.strategy, dtype=f"U{longest_name}")
    if not (method.events and trial.events):
        return strategy, ()
    for reason, name in method.events.strategies.items():
        strategy[trial.events.reason == reason] = name

    borrows = np.isin(strategy, [name for name, each in STRATEGIES.items() if each.uses_retrieved])
    lacks_endpoint = np.isnan(trial.outcome[:, -1])
    shortfalls = []
    for arm in np.unique(trial.arm[borrows & lacks_endpoint]):
        in_arm = trial.arm == arm
        donors = trial.events.retrieved & in_arm
        needed = max(_needed_by_regression(trial, donors), method.events.fewest_retrieved)
        if donors.sum() < needed:
            shortfalls.append(Shortfall(trial.arms[arm], int(donors.sum()), needed))
            if method.events.fallback:
                strategy[borrows & in_arm] = method.events.fallback
    return strategy, tuple(shortfalls)


def _needed_by_regression(trial: Trial, donors: Flags) -> int:
    design = make_design(np.ones((len(donors), 1)), trial.baseline, trial.terms)
    (count,) = coefficients(design, donors[:, None])
    return int(count) + FEWEST_DF
