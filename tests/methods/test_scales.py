"""Percent change and the log scale."""

import numpy as np
import pytest

import rtbmi
import slow
from trials import EXACT, RUBIN, analyse, body_weight, datasets, endpoint, run, to_bds, visits_of, wide_trial

WIDE = wide_trial(gaps=0.1)
VALUES = ["BASE", *visits_of(WIDE)]
NUMBERS = ["estimate", "se", "df", "lower", "upper", "p_value"]


def test_percent_change_is_analysed_in_the_same_completed_data():
    done = datasets(WIDE, **EXACT)[:, -1, 0]
    data = WIDE.assign(y=100 * (done / WIDE["BASE"] - 1), active=(WIDE["TRT01P"] == "Active").astype(int))
    fit = slow.smf.ols("y ~ active + BASE", data).fit()
    row = endpoint(analyse(WIDE, response="percent-change", **EXACT))
    assert row.estimate == pytest.approx(fit.params["active"])


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, [16.0, 22.0], [0, 22.0]])
def test_logs_are_the_analysis_of_logged_data_and_its_ratios(bounds):
    logged = WIDE.assign(**np.log(WIDE[VALUES]))
    log_bounds = bounds and [np.log(bound) if bound else -np.inf for bound in bounds]
    wanted = analyse(logged, bounds=log_bounds, **RUBIN)
    table = analyse(WIDE, transform="log", bounds=bounds, **RUBIN)
    is_ratio = table["quantity"].str.startswith("ratio")
    np.testing.assert_allclose(table.loc[~is_ratio, NUMBERS], wanted[NUMBERS], rtol=1e-8)

    assert list(table.loc[is_ratio, "quantity"][:3]) == ["ratio-to-baseline", "ratio-to-baseline", "ratio"]
    back = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table.loc[is_ratio, back], np.exp(wanted[back]), rtol=1e-8)
    np.testing.assert_allclose(table.loc[is_ratio, ["se", "p_value"]], wanted[["se", "p_value"]], rtol=1e-8)


def test_a_threshold_is_on_the_scale_of_the_data():
    whole = wide_trial(dropout=0).round()
    rule = {"of": "value", "op": "<=", "threshold": 17}
    share = endpoint(analyse(whole, transform="log", responder=rule, **RUBIN), "proportion").estimate
    assert (whole["Week 3"] == 17).any()
    assert share == pytest.approx((whole.loc[whole["TRT01P"] == "Active", "Week 3"] <= 17).mean())


@pytest.mark.parametrize(
    ("keys", "column", "why"),
    [
        ({"transform": "log"}, "Week 1", 'values at visit "Week 1" are not: 0 .subject "S0003"'),
        ({"transform": "log"}, "BASE", 'baselines are not: 0 .subject "S0003"'),
        ({"response": "percent-change"}, "BASE", 'positive baselines, and some are not: 0 .subject "S0003"'),
    ],
)
def test_zero_is_refused_with_its_subject(keys, column, why):
    wide = WIDE.copy()
    wide.loc[3, column] = 0
    with pytest.raises(rtbmi.InputError, match=why):
        analyse(wide, **keys, **RUBIN)


def test_a_margin_that_looks_like_a_ratio_is_a_warning():
    def about_margin(margin):
        findings = run(to_bds(WIDE), transform="log", better="lower", margin=margin, **RUBIN).findings
        return next(finding for finding in findings if "margin" in finding.place)

    assert about_margin(1.25).severity == "warning"
    assert about_margin(0.223).severity == "note"
    assert "a ratio of 1.25" in about_margin(0.223).problem


def test_on_logs_outliers_are_judged_on_logs():
    wide = wide_trial(n=100)
    columns = ["BASE", "Week 1", "Week 2", "Week 3"]
    wide[columns] = np.exp(wide[columns] / 3)

    def outliers(wide, **keys):
        return [each.problem for each in run(to_bds(wide), **RUBIN, **keys).findings if "outliers" in each.problem]

    assert outliers(wide)
    assert not outliers(wide, transform="log")
    wide.loc[0, "Week 1"] = 0.001
    (found,) = outliers(wide, transform="log")
    assert '0.001 (subject "S0000")' in found


@pytest.mark.slow
@pytest.mark.parametrize("keys", [RUBIN, {"estimator": "mmrm"}])
def test_a_percent_change_that_swamps_the_others_is_a_warning(keys):
    wide = body_weight().query("BASE > 60").reset_index(drop=True)

    def extreme(wide):
        findings = run(to_bds(wide), **keys, response="percent-change").findings
        return [each.problem for each in findings if "Extreme" in each.problem]

    assert not extreme(wide)
    wide.loc[0, ["BASE", "Week 1"]] = 61, 122
    (found,) = extreme(wide)
    assert '(1), such as +100% for subject "0"' in found
