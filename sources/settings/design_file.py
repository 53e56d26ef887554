"""A design file to a validated `Design`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtbmi.methods.feasibility.data import check_plan
from rtbmi.methods.feasibility.settings import check_method
from rtbmi.methods.simulation.outcomes import endpoint_plan
from rtbmi.methods.simulation.scenario import draw_trial, scenario_of
from rtbmi.schemas.design import Design
from rtbmi.schemas.findings import Finding, raise_errors
from rtbmi.sources.settings.study_file import parse_keys
from rtbmi.sources.settings.toml_file import read_toml


def load_design(path: Path, replicates: int | None) -> tuple[Design, bytes]:
    keys, content = read_toml(path)
    if replicates is not None and isinstance(keys.get("simulation"), dict):
        keys["simulation"]["replicates"] = replicates
    design, findings = parse_keys(Design, keys, path.name), list[Finding]()
    # One unlucky trial is counted as a failure later. A design is refused only if none of several can be analysed.
    examples = [draw_trial(scenario_of(design), np.random.default_rng(seed)) for seed in range(5)]
    for analysis in design.analysis:
        found = list(check_method(analysis)) or min(
            (list(check_plan(endpoint_plan(t, analysis))) for t in examples), key=len
        )
        findings += [replace(f, file=path.name, place=f'analysis "{analysis.id}", {f.place}') for f in found]
    raise_errors(findings)
    return design, content
