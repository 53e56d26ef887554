"""Tipping points, against a whole analysis with that δ added."""

import numpy as np
import pytest

from rtbmi.methods import impute
from rtbmi.methods.graph import run_analysis
from trials import THREE, plan_for, run, to_bds, wide_trial

pytestmark = pytest.mark.slow

ALL_THREE = {"inference": ["rubin", "bootstrap", "jackknife"], "imputations": 30, "resamples": 60, "factors": ["SITE"]}


def brute_force(wide, monkeypatch, deltas, **keys):
    """The whole analysis again, with δ really added to each completed dataset."""
    real = impute.follow_strategies

    def shifted(plan, *arguments):
        completed = real(plan, *arguments)
        for arm, y in zip(plan.arms, completed, strict=True):
            y[-1, np.isnan(arm.outcome[: arm.incomplete, -1])] += deltas.get(arm.name, 0)
        return completed

    with monkeypatch.context() as patch:
        patch.setattr(impute, "follow_strategies", shifted)
        patch.setattr("rtbmi.methods.inference.resampling.follow_strategies", shifted)
        return run_analysis(plan_for(wide, **keys)).table.query("visit == 'Week 3' and quantity == 'difference'")


@pytest.mark.parametrize("strategy", ["rtb", "jr"])
def test_a_tipping_cell_equals_a_brute_force_run(strategy, monkeypatch):
    wide, keys = wide_trial(arms=THREE, gaps=0.1), {**ALL_THREE, "strategy": strategy}
    cells = run(to_bds(wide), tipping={"high": [0, 6, 0.3], "Placebo": [0, -2, -1]}, **keys).tipping
    assert len(cells) == 21 * 3 * 3
    expected = brute_force(wide, monkeypatch, {"High": 2.7, "Placebo": -2}, **keys).query("arm == 'High'")
    columns = ["estimate", "se", "df", "lower", "upper", "p_value"]
    np.testing.assert_allclose(
        cells.query("delta_arm == 2.7 and delta_reference == -2")[columns], expected[columns], rtol=1e-8
    )


@pytest.mark.parametrize("aim", [{}, {"better": "lower", "margin": 0.5}])
def test_the_exact_tipping_point(aim, monkeypatch):
    wide, keys = wide_trial(), {**ALL_THREE, **aim}
    points = run(to_bds(wide), tipping={"Active": [0, 1, 1], "Placebo": [0, 0, 1]}, **keys).tipping_points
    assert len(points) == 6
    for point in points.itertuples():
        row = (
            brute_force(wide, monkeypatch, {point.shifted: point.delta}, **keys)
            .set_index("inference")
            .loc[point.inference]
        )
        assert row.upper == pytest.approx(aim.get("margin", 0), abs=1e-8)
