"""Before there are data, a study's arms are told from its study file alone. Start at `arms_of`."""

from collections.abc import Iterable

from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Analysis, Study

ACTIVE_ARM = "[Active arm]"  # This stands for the arm of a file that names only its reference.


def arms_of(study: Study, analysis: Analysis) -> list[str]:
    """Return the arms that an analysis will have, in the order of the study file but with its reference first."""
    arms = list(study.study.arms) or _distinct(_doses(analysis)) or _named_elsewhere(study)
    # A condition all of whose values are arms is one on the column of the arm, whatever that is called.
    for values in analysis.population_conditions.values():
        wanted = set(map(match_key, values))
        if wanted <= set(map(match_key, arms)) and not isinstance(analysis.population, str):
            arms = [arm for arm in arms if match_key(arm) in wanted]
    return sorted(arms, key=lambda arm: match_key(arm) != match_key(analysis.reference))


def _named_elsewhere(study: Study) -> list[str]:
    """Return every arm that any key names, with a placeholder if that leaves nothing to compare."""
    named = [name for analysis in study.analysis for names in arms_by_key(analysis).values() for name in names]
    named += [test.arm for test in study.testing.tests if test.arm] if study.testing else []
    contrasts = {match_key(name) for analysis in study.analysis for name in analysis.contrasts}
    arms = _distinct([*study.report.arm_order, *(name for name in named if match_key(name) not in contrasts)])
    return arms if len(arms) > 1 else [*arms, ACTIVE_ARM]


def arms_by_key(analysis: Analysis) -> dict[str, list[str]]:
    """Return the arms that each of an analysis's keys names. Those of `tipping` may be contrasts too."""
    pools = analysis.donor_kind.donors.pooled_arms
    return {
        "reference": [analysis.reference],
        "doses": _doses(analysis),
        **{f"contrasts.{name}": list(weights) for name, weights in analysis.contrasts.items()},
        "tipping": list(analysis.tipping),
        "delta": list(analysis.delta),
        "borrow_from": [analysis.borrow_from] if analysis.borrow_from else [],
        "events.donors.pooled_arms": [] if pools is True else [arm for pool in pools for arm in pool],
    }


def _doses(analysis: Analysis) -> list[str]:
    """Return the arms that have a dose, which are all the analysis's arms if it gives any."""
    return list(analysis.own_key("doses") or ())


def _distinct(names: Iterable[str]) -> list[str]:
    """Return each name once, as it is first spelled."""
    by_key: dict[str, str] = {}
    for name in names:
        by_key.setdefault(match_key(name), name)
    return list(by_key.values())
