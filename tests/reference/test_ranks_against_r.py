"""Ranks give the answers of R's wilcox.test, coin and mice, which ranks.R wrote, and of SciPy's Brunner–Munzel test."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtbmi

HERE = Path(__file__).parent
KEYS = ["analysis", "level", "quantity", "arm"]
IN_R = pd.read_csv(HERE / "answers" / "ranks.csv").fillna({"level": ""}).set_index(KEYS).sort_index()


@cache
def ours(name):
    results = rtbmi.analyze(HERE / "studies" / f"{name}.toml")
    rows = pd.DataFrame([*results.table.to_dict("records"), *results.subgroups.to_dict("records")])
    return rows.assign(level=rows.get("level", "")).fillna({"level": ""}).set_index(KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", IN_R.index.unique("analysis").drop("imputed"))
def test_with_nothing_drawn_every_number_is_rs(analysis):
    r = IN_R.loc[[analysis]]
    found = ours("ranks").loc[r.index]
    for column in ("estimate", "lower", "upper", "p_value", "p_noninferiority"):
        given = r[column].notna()
        # R finds its limits as roots, and its responses are rounded to nine decimals.
        np.testing.assert_allclose(found[column][given], r[column][given], rtol=1e-7, atol=1e-8, err_msg=column)


def test_rubins_rules_agree_with_mice_within_monte_carlo_error():
    r = IN_R.loc[["imputed"]]
    found = ours("ranks-imputed").loc[r.index]
    assert (abs(found["estimate"] - r["estimate"]) < 4 * np.hypot(found["mc_error"], r["estimate_error"])).all()
    # Of 2,000 imputations, B has a relative error of 3%. It is a third of the variance, so each SE has one of 0.5%.
    np.testing.assert_allclose(found["se"], r["se"], rtol=4 * np.sqrt(2) * 0.005)


@pytest.mark.parametrize("arm", ["Low", "High"])
def test_the_win_probability_has_scipys_test(arm):
    trial = pd.read_csv(HERE / "trials" / "three-arms.csv").query("AVISIT == 'Week 12'").dropna(subset="AVAL")
    change = (trial["AVAL"] - trial["BASE"]).round(9)
    expected = stats.brunnermunzel(change[trial["TRT01P"] == arm], change[trial["TRT01P"] == "Placebo"])
    row = ours("ranks").loc[[("observed", "", "win-probability", arm)]].iloc[0]
    assert (row["estimate"] - 0.5) / row["se"] == pytest.approx(expected.statistic, rel=1e-9)
    assert row["p_value"] == pytest.approx(expected.pvalue, rel=1e-9)
