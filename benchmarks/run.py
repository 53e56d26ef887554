"""Print the benchmarks as Markdown: `python benchmarks/run.py [GROUP...]`. Exits 1 if a target is missed."""

import sys
import tempfile
from pathlib import Path

from engine import against_978a16e, against_mice, against_normals, scaling, sensitivity, simulation
from inputs import against_readers, large_inputs
from mixed_model import against_r_mmrm, mmrm_on_completed, mmrm_scaling, mmrm_visits
from pipeline import pipeline, weight_demo
from ranks import ranks
from real_plans import sites_and_arms, weekly_visits
from responders import responder_tests
from waits import jackknife, plan_scaling, responders, slow_em

GROUPS = {
    group.__name__: group
    for group in (
        pipeline,
        weight_demo,
        against_mice,
        against_978a16e,
        against_normals,
        sensitivity,
        responders,
        responder_tests,
        ranks,
        sites_and_arms,
        weekly_visits,
        slow_em,
        jackknife,
        scaling,
        plan_scaling,
        against_readers,
        large_inputs,
        simulation,
        against_r_mmrm,
        mmrm_visits,
        mmrm_scaling,
        mmrm_on_completed,
    )
}

if __name__ == "__main__":
    missed = False
    print("| Work | Measured | Figure | Target |\n|---|---|---|---|")
    for name in sys.argv[1:] or GROUPS:
        with tempfile.TemporaryDirectory() as scratch:
            for line in GROUPS[name](Path(scratch)):
                missed |= (miss := line.met is not None and not line.met)
                verdict = ": missed" * miss
                print(f"| {line.work} | {line.measured} | {line.figure} | {line.target}{verdict} |", flush=True)
    sys.exit(missed)
