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
    design = parse_keys(Design, keys, path.name)
    examples = [draw_trial(scenario_of(design), np.random.default_rng(seed)) for seed in range(5)]
    findings = list[Finding]()
    for analysis in design.analysis:
        faults = check_method(analysis)
        if not faults:
            # One unlucky trial is counted as a failure later. A design is refused only if no example can be analysed.
            faults_by_example = [check_plan(endpoint_plan(trial, analysis)) for trial in examples]
            faults = min(faults_by_example, key=len)
        for fault in faults:
            findings.append(replace(fault, file=path.name, place=f'analysis "{analysis.id}", {fault.place}'))
    raise_errors(findings)
    return design, content
