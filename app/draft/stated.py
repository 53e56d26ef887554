"""The keys that a draft states because of what the data show, each with the evidence for a person to confirm."""

import re
from typing import NamedTuple

from rtbmi.methods.diagnostics.dropout import unequal_baselines
from rtbmi.methods.plan import make_plan
from rtbmi.methods.trial import Trial
from rtbmi.schemas.study import Method
from rtbmi.sources.adam.prepared import Prepared

# The first pattern that fits any column is taken. ADaM has the whole stratum in STRATAR, and its factors in STRAT1R on.
STRATA = ("STRATAR", r"STRAT\d+R", "STRATUM|STRATA", r"STRAT[A-Z]*\d+")


class Stated(NamedTuple):
    value: str | list[str]
    evidence: str


def keys_to_state(data: Prepared) -> dict[str, Stated]:
    stated = {}
    if interim := data.interim:
        evidence = (
            f"The data look interim: by {interim.column}, {interim.waiting} subjects are ongoing and had not reached "
            f'the endpoint by {interim.cut}. "exclude" leaves out everyone who started too late, "mar" imputes those '
            'who are ongoing under MAR, and "ignore" takes the data as final. With final data the key does nothing.'
        )
        stated["not_yet_due"] = Stated("exclude", evidence)
    if unequal := unequal_baselines(make_plan(data.trial, Method())):
        stated["return_to"] = Stated("arm", unequal.problem)
    if strata := _strata(data.trial):
        stated["strata"] = Stated(strata, "By their names, randomisation was stratified by these columns.")
    return stated


def _strata(trial: Trial) -> list[str]:
    usable = [column.name for column in trial.likely_strata if len(column.levels) > 1 and "" not in column.levels]
    by_pattern = ([name for name in usable if re.fullmatch(pattern, name.upper())] for pattern in STRATA)
    return next(filter(None, by_pattern), [])
