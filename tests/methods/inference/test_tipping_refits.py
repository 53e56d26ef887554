"""Tipping points by refitting, against whole analyses with the key `delta`."""

import numpy as np
import pandas as pd
import pytest

import rtbmi
from findings import refusal, said
from rtbmi.methods import tipping_refits
from trials import RULE, THREE, study, to_bds, wide_trial

FEW = {"imputations": 4, "resamples": 20, "bootstrap_imputations": 2}
RUBIN = {"imputations": 4, "inference": ["rubin"]}
COLUMNS = ["estimate", "se", "df", "lower", "upper", "p_value"]
KEYS = ["quantity", "arm", "inference", "responder"]
NO_BASELINE = {"strategy": "locf", "response": "value", "has_baseline": False}


def run(bds, version=3, **keys):
    return rtbmi.analyze({**study(**keys), "version": version}, bds=bds)


def assert_cells_are_runs(bds, tipping, cell, in_all, **keys):
    """Returns the quantities that have the cell."""
    cells = run(bds, tipping=tipping, **keys).tipping
    cells = cells[(cells[["delta_arm", "delta_reference"]] == cell).all(axis=1)]
    table = run(bds, **(keys | {"delta": in_all})).table.query("visit == 'Week 3'")
    both = cells.merge(table, on=KEYS, suffixes=("", "_run"))
    assert len(both) == len(cells)
    np.testing.assert_allclose(both[COLUMNS], both[[f"{column}_run" for column in COLUMNS]], rtol=1e-7)
    assert list(both["conclusion"]) == list(both["conclusion_run"])
    return set(cells["quantity"])


@pytest.mark.slow
def test_every_comparison_of_a_rule():
    rules = [
        {**RULE, "name": "All", "adjusted": True, "stratified": True, "firth": True, "interval": "score"},
        {**RULE, "name": "Listed", "round_to": 1.0, "tipping": "odds-ratio"},
    ]
    bds, grids = to_bds(wide_trial(n=30, dropout=0.15, gaps=0.05)), {"Active": [9, 9, 1]}
    keys = {**FEW, "responder": rules, "strata": ["SITE"], "better": "higher", "delta": {"Active": -7, "Placebo": 1}}
    tipped = assert_cells_are_runs(bds, grids, [9, 0], {"Active": 2, "Placebo": 1}, **keys)
    assert tipped == {"difference", "odds-ratio"} | {
        f"{kind}risk-difference" for kind in ("", "adjusted-", "stratified-")
    }


@pytest.mark.slow
@pytest.mark.parametrize("scale", [{"response": "percent-change"}, {"transform": "log", "strategy": "jr"}])
def test_a_contrast_on_another_scale(scale):
    size = 0.1 if "transform" in scale else 8
    keys = {**RUBIN, **scale, "responder": RULE, "contrasts": {"Both": {"Low": 0.5, "High": 0.5, "Placebo": -1}}}
    grids = {"Both": [size, size, 1], "Placebo": [-size, -size, 1]}
    delta = {"Low": size, "High": size, "Placebo": -size}
    tipped = assert_cells_are_runs(to_bds(wide_trial(arms=THREE)), grids, [size, -size], delta, **keys)
    assert tipped == {"contrast", "risk-contrast"}


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_the_tables_of_an_older_study_file_gain_no_rows_unless_a_rule_asks(version):
    bds, keys = to_bds(wide_trial()), {**RUBIN, "tipping": {"Active": [0, 2, 2]}}
    assert set(run(bds, version, responder=RULE, **keys).tipping_points["quantity"]) == {"difference"}
    asked = run(bds, version, responder={**RULE, "tipping": "risk-difference"}, **keys)
    assert set(asked.tipping_points["quantity"]) == {"difference", "risk-difference"}


def test_subjects_with_nothing_to_carry_stay_out_at_every_delta():
    wide = wide_trial(dropout=0.2)
    assert wide["Week 1"].isna().any()
    keys = {**NO_BASELINE, "responder": {"op": "<", "threshold": 19}}
    tipped = assert_cells_are_runs(to_bds(wide), {"Active": [0, 2, 2]}, [2, 0], {"Active": 2}, **keys)
    assert tipped == {"difference", "risk-difference"}


@pytest.mark.slow
def test_the_point_is_where_the_conclusion_is_lost_and_resamples_need_not_be_kept(monkeypatch):
    bds, keys = to_bds(wide_trial(n=120)), {**FEW, "responder": RULE, "strategy": "mar", "inference": ["bootstrap"]}
    results = run(bds, tipping={"Placebo": [0, 1, 1]}, **keys)
    (point,) = results.tipping_points.query("quantity == 'risk-difference'")["delta"]
    assert point < 0  # which is not the grid's side
    for delta, conclusion in ((point, "not significant"), (point + 1e-3, "significantly higher")):
        table = run(bds, delta={"Placebo": delta}, **keys).table
        assert table.query("quantity == 'risk-difference'")["conclusion"].item() == conclusion

    monkeypatch.setattr(tipping_refits, "MOST_KEPT", 0)
    again = run(bds, tipping={"Placebo": [0, 1, 1]}, **keys)
    pd.testing.assert_frame_equal(again.tipping, results.tipping)
    pd.testing.assert_frame_equal(again.tipping_points, results.tipping_points)


@pytest.mark.slow
def test_a_conclusion_that_no_delta_undoes_and_one_that_never_held():
    bds, keys = to_bds(wide_trial(n=150, dropout=0.03)), {**RUBIN, "responder": RULE, "tipping": {"Active": [0, 1, 1]}}
    with_none_imputed = run(bds, **RUBIN, responder=RULE, delta={"Active": 1000}).table
    assert with_none_imputed.query("quantity == 'risk-difference'")["p_value"].item() < 0.05
    assert run(bds, **keys).tipping_points["delta"].iloc[-1] == np.inf
    harm = run(bds, **keys, better="higher")
    assert np.isnan(harm.tipping_points["delta"].iloc[-1]) and not harm.tipping["holds"].any()


def test_a_margin_is_for_the_means_alone():
    keys = {**RUBIN, "responder": {**RULE, "threshold": -9}, "better": "lower", "margin": 3}
    cells = run(to_bds(wide_trial()), tipping={"Active": [0, 0, 1]}, **keys).tipping
    assert list(cells["holds"]) == [True, False]


def test_a_large_grid_is_thinned_for_the_rule_alone(monkeypatch):
    monkeypatch.setattr(tipping_refits, "MOST_CELLS", 5)
    results = run(to_bds(wide_trial()), **RUBIN, responder=RULE, tipping={"Active": [-1, 7, 1]})
    deltas = results.tipping.groupby("quantity")["delta_arm"].agg(list)
    assert len(deltas["difference"]) == 9 and deltas["risk-difference"] == [0, 2, 4, 6]
    assert "only 4 of the 9 cells" in said(results)


def test_non_responder_imputation_has_none():
    rule = {**RULE, "missing": "non-responder"}
    results = run(to_bds(wide_trial()), **RUBIN, responder=rule, tipping={"Active": [0, 1, 1]})
    assert set(results.tipping["quantity"]) == {"difference"}
    assert "no δ can change one" in refusal(to_bds(wide_trial()), responder={**rule, "tipping": "odds-ratio"})
