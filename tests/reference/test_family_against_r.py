"""A family of every kind of hypothesis gets R's p-values under each procedure. family.R wrote the answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rtbmi

HERE = Path(__file__).parent
ANALYSIS = {
    "id": "a",
    "visits": ["Week 4", "Week 8", "Week 12"],
    "reference": "Placebo",
    "strategy": "locf",
    "subgroups": ["SEX"],
    "better": "lower",
    "margin": 0.5,
}
HIGH, LOW = {"analysis": "a", "arm": "High"}, {"analysis": "a", "arm": "Low", "test": "non-inferiority"}
MEN, WOMEN = ({"subgroup": "SEX", "level": level} for level in "MF")
HYPOTHESES = {
    "Co-primary": {"all_of": [HIGH, {**HIGH, "visit": "Week 8"}]},
    "Survival": {"p_value": 0.011, "source": "A log-rank test"},
    "Mixed": {"all_of": [LOW, HIGH | WOMEN, {"p_value": 0.004, "source": "A Poisson model"}]},
    "Men": HIGH | MEN,
    "Women, non-inferior": LOW | WOMEN,
    "Hospital stays": {"p_value": 0.03, "source": "A Poisson model"},
}
GRAPH = {
    "Co-primary": {"weight": 0.8, "to": {"Survival": 0.25, "Mixed": 0.5, "Men": 0.25}},
    "Survival": {"weight": 0.2, "to": {"Hospital stays": 1}},
    "Mixed": {"to": {"Men": 0.5, "Women, non-inferior": 0.5}},
    "Men": {"to": {"Survival": 0.5, "Mixed": 0.5}},
    "Women, non-inferior": {"to": {"Hospital stays": 1}},
    "Hospital stays": {"to": {"Co-primary": 1}},
}


@pytest.mark.slow
@pytest.mark.parametrize("procedure", ["sequence", "holm", "hochberg", "graph"])
def test_the_whole_family(procedure):
    shares = GRAPH if procedure == "graph" else {}
    hypotheses = [{"name": name, **keys, **shares.get(name, {})} for name, keys in HYPOTHESES.items()]
    testing = {"procedure": procedure, "hypotheses": hypotheses}
    study = {"version": 3, "study": {"id": "THREE-ARMS"}, "analysis": [ANALYSIS], "testing": testing}
    ours = rtbmi.analyze(study, bds=pd.read_csv(HERE / "trials" / "three-arms.csv")).testing
    ours = ours[ours["part_of"].isna()]

    r = pd.read_csv(HERE / "answers" / "family.csv").query("procedure == @procedure")
    assert list(ours["name"]) == list(r["name"])
    np.testing.assert_allclose(ours[["p_value", "adjusted_p"]], r[["p_value", "adjusted_p"]], rtol=1e-7)
    assert list(ours["rejected"]) == list(r["adjusted_p"] <= 0.05)
