"""Ordinary trials that would get a false conclusion: each is warned of, and its remedy gives the right analysis."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.oneway import anova_oneway
from worlds import World, as_adam, as_trial, draw, study

import rtbmi
from ordinary import EVENTS, EXACT, analysed, caution_on, keys_in, row_of, trial_of, warnings_of
from rtbmi.draft.study_file import make_draft
from rtbmi.methods.diagnostics.dropout import baseline_p_value

UNEQUAL = (0.35, 0.08)
LARGE = (1000, 1000)
BOOTSTRAP = {"estimator": "conditional-mean"}


def covers(row, true):
    """Within three standard errors, so that a sound analysis fails once in 400 draws."""
    return abs(row.estimate - true) < 3 * row.se


@pytest.mark.slow
def test_ordinary_trials_get_no_warning():
    rng, warned = np.random.default_rng(0), 0
    keys = {"events": EVENTS, "better": "lower", "responder": {"of": "change", "op": "<=", "threshold": -8}}
    for _ in range(40):
        data = as_adam(draw(World((80, 80), (0, -0.5), drift=-0.3), rng), rng)
        warned += bool(warnings_of(analysed(data, resamples=20, subgroups=["HALF"], **keys)))
    assert warned <= 2  # 5%


# Retrieved dropouts.


def with_donors(counts):
    """Two equal active arms, with so many retrieved dropouts each."""
    drawn = draw(World((250, 250), (-3, -3), retrieved=1), np.random.default_rng(0))
    place_among_stopped = pd.Series(drawn.stopped).groupby(drawn.arm).cumsum().to_numpy()
    is_lost = drawn.stopped & (place_among_stopped > np.array(counts)[drawn.arm])
    observed = np.where(is_lost[:, None] & (np.arange(3) >= drawn.treated_visits[:, None]), np.nan, drawn.observed)
    return as_adam(replace(drawn, observed=observed), np.random.default_rng(0))


@pytest.mark.slow
def test_a_fallback_in_one_arm():
    data, events = with_donors((12, 8)), EVENTS | {"fewest_retrieved": 10, "fallback": "washout"}
    keys = {"strategy": "retrieved-dropout", "inference": ["rubin"]}
    in_one = analysed(data, version=2, events=events, **keys)
    assert not covers(row_of(in_one), 0)

    in_all = analysed(data, version=2, events=events | keys_in(caution_on(in_one, "events.fallback").remedy), **keys)
    assert covers(row_of(in_all), 0)
    assert "is used in all arms" in caution_on(in_all, "events.fallback").problem
    washout = analysed(data, version=2, events=EVENTS, **keys | {"strategy": "washout"})
    pd.testing.assert_frame_equal(in_all.table, washout.table)
    assert row_of(analysed(data, events=events, **keys)).estimate == row_of(washout).estimate
    assert not analysed(with_donors((12, 12)), events=events, **keys).cautions["a"]


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 3])
def test_a_completer_is_no_donor(version):
    bds, adsl = with_donors((25, 25))
    weekly = adsl.assign(
        TRTEDT=adsl["TRTEDT"] - pd.to_timedelta(8 * (adsl["DCTREAS"] == "") * (adsl.index % 3 == 0), "D")
    )
    keys = {"strategy": "retrieved-dropout", "events": EVENTS, "estimator": "conditional-mean", "resamples": 5}
    pd.testing.assert_frame_equal(
        analysed((bds, weekly), version, **keys).table, analysed((bds, adsl), version, **keys).table
    )


# Baselines that differ.

POOLED = World((300, 300, 300), sex_shift=2, men=(0.5, 0, 1), stopping=(0.3, 0.3, 0.3))  # SEX stands for the study


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["rtb", "rtb-variance"])
def test_pooled_studies(strategy):
    _, data = trial_of(POOLED)
    keys = {"factors": ["SEX"], "strategy": strategy}
    pooled = analysed(data, version=2, **keys)
    assert [row_of(pooled, arm=arm).conclusion for arm in ("Drug", "High")] == [
        "significantly higher",
        "significantly lower",
    ]

    own_arm = analysed(data, **keys, **keys_in(caution_on(pooled, "return_to").remedy))
    assert all(covers(row_of(own_arm, arm=arm), 0) for arm in ("Drug", "High"))
    assert not warnings_of(own_arm)

    with pytest.raises(rtbmi.InputError, match="key return_to: The arms' baseline means differ"):
        analysed(data, **keys)
    assert caution_on(analysed(data, return_to="pooled", **keys), "return_to")
    assert not warnings_of(analysed(data, factors=["SEX"], strategy="mar"))


@pytest.mark.slow
def test_init_states_what_the_data_call_for(tmp_path):
    _, (bds, adsl) = trial_of(POOLED)
    bds.to_csv(tmp_path / "bds.csv", index=False)
    adsl.assign(STRAT1R=adsl["HALF"], STRAT1D="Baseline").to_csv(tmp_path / "adsl.csv", index=False)
    (analysis,) = tomllib.loads(make_draft(tmp_path / "bds.csv", tmp_path / "adsl.csv", None).text)["analysis"]
    assert (analysis["return_to"], analysis["strata"], "not_yet_due" in analysis) == ("arm", ["STRAT1R"], False)


def test_the_test_of_baselines_is_welchs():
    drawn = draw(World((20, 40, 30), sex_shift=1, men=(0.5, 0.2, 0.9)), np.random.default_rng(0))
    assert baseline_p_value(as_trial(drawn)) == pytest.approx(anova_oneway(drawn.baseline, drawn.arm).pvalue)


# Non-inferiority.


@pytest.mark.slow
@pytest.mark.parametrize("better, sign", [("lower", 1), ("higher", -1)])
@pytest.mark.parametrize("strategy", ["rtb", "bocf", "washout", "jr"])
def test_a_drug_that_is_worse_by_the_margin(strategy, better, sign):
    _, data = trial_of(World(LARGE, (0, sign), stopping=(0.3, 0.3), selection=0))
    keys = {"strategy": strategy, "better": better, "margin": 10, **BOOTSTRAP}
    diluted = analysed(data, **keys)
    assert row_of(diluted).conclusion == "non-inferior"

    under_the_null = analysed(data, **keys, **keys_in(caution_on(diluted, "delta").remedy))
    assert covers(row_of(under_the_null), 10 * sign)
    assert not warnings_of(under_the_null)


@pytest.mark.slow
def test_when_a_margin_needs_no_delta_or_another():
    _, data = trial_of(World(LARGE, (0, 1), stopping=(0.3, 0.3)))
    keys = {"better": "lower", "margin": 10, **BOOTSTRAP}
    assert not warnings_of(analysed(data, strategy="mar", **keys))
    assert not warnings_of(analysed(data, **keys | {"better": "higher"}))  # it is then superior
    assert caution_on(analysed(data, delta={"Drug": -10}, **keys), "delta")
    assert caution_on(analysed(data, delta={"Drug": 10}, average={"Late": ["Week 8", "Week 12"]}, **keys), "average")


def test_a_delta_does_not_protect_a_hypothesis_at_an_earlier_visit():
    keys = study(better="lower", margin=10, delta={"Drug": 10}, **EXACT)
    hypotheses = [
        {"name": visit, "analysis": "a", "visit": visit, "test": "non-inferiority"} for visit in ("Week 8", "Week 12")
    ]
    results = rtbmi.analyze(keys | {"testing": {"procedure": "holm", "hypotheses": hypotheses}}, *trial_of(World())[1])
    assert [finding.place for finding in warnings_of(results)] == ['testing, hypothesis "Week 8", key visit']


def test_delta_is_added_to_the_imputed_responses_at_the_endpoint():
    drawn, data = trial_of(World((40, 40)))
    plain, shifted = (
        analysed(data, response="percent-change", **EXACT, **keys) for keys in ({}, {"delta": {"Drug": 7}})
    )
    added = 7.0 * (np.isnan(drawn.observed[:, -1]) & (drawn.arm == 1))
    effect = (
        smf.ols("added ~ arm + baseline", pd.DataFrame({"added": added, "arm": drawn.arm, "baseline": drawn.baseline}))
        .fit()
        .params["arm"]
    )
    assert row_of(shifted).estimate - row_of(plain).estimate == pytest.approx(effect)
    pd.testing.assert_frame_equal(*(each.table.query("visit != 'Week 12'") for each in (plain, shifted)))


# An inert drug, where all improve and the arms' dropout differs.

INERT_DRAWN, INERT = trial_of(World(LARGE, drift=-1, stopping=UNEQUAL, selection=0))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["rtb", "bocf", "lmcf"])
def test_unequal_dropout_makes_an_inert_drug_superior(strategy):
    results = analysed(INERT, strategy=strategy, better="lower", **BOOTSTRAP)
    caution, row = caution_on(results, "strategy"), row_of(results)
    assert row.conclusion == "superior"
    assert covers(row, float(re.search(r"makes (\S+) of", caution.problem)[1]))

    mended = analysed(INERT, **BOOTSTRAP, **keys_in(caution.remedy))
    assert covers(row_of(mended), 0)
    assert not warnings_of(mended)


@pytest.mark.slow
def test_the_amount_is_the_difference_in_shares_times_the_references_change():
    shares = np.bincount(INERT_DRAWN.arm, INERT_DRAWN.stopped) / LARGE
    change = row_of(analysed(INERT, strategy="mar", **BOOTSTRAP), "lsmean", "Placebo").estimate
    amount = re.search(r"makes (\S+) of", caution_on(analysed(INERT, **BOOTSTRAP), "strategy").problem)[1]
    assert float(amount) == pytest.approx((shares[0] - shares[1]) * change, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["impute", "non-responder"])
def test_and_gives_it_more_responders(missing):
    rule = {"of": "change", "op": "<=", "threshold": -10, "missing": missing}
    results = analysed(INERT, responder=rule, inference=["rubin"])
    caution = caution_on(results, "responder")
    assert covers(row_of(results, "risk-difference"), float(re.search(r"makes (\S+) of", caution.problem)[1]) / 100)

    mended = analysed(INERT, responder=rule | {"missing": "impute"}, strategy=keys_in(caution.remedy)["strategy"])
    assert covers(row_of(mended, "risk-difference"), 0)


def test_and_within_a_subgroup():
    results = analysed(INERT, subgroups=["SEX"], **BOOTSTRAP)
    assert any(each.place.endswith("subgroup SEX, key strategy") for each in results.cautions["a"])


@pytest.mark.slow
def test_a_real_effect_is_not_laid_to_dropout_unless_its_test_is():
    _, data = trial_of(World(LARGE, (0, -0.17), drift=-1, stopping=UNEQUAL))
    keys = study(better="lower", resamples=60, **BOOTSTRAP)
    keys["testing"] = {"procedure": "sequence", "hypotheses": [{"name": "H", "analysis": "a"}]}
    assert not warnings_of(rtbmi.analyze(keys, *data))

    keys["testing"]["alpha"] = 1e-12  # which the whole estimate meets, and the real effect alone does not
    (warning,) = warnings_of(results := rtbmi.analyze(keys, *data))
    assert (warning.place, results.testing["rejected"][0]) == ('testing, hypothesis "H"', True)


@pytest.mark.slow
def test_nor_is_one_within_a_level_unless_its_test_is():
    _, data = trial_of(World(LARGE, (0, -0.25), drift=-1, stopping=UNEQUAL))
    keys = study(better="lower", resamples=60, subgroups=["SEX"], **BOOTSTRAP)
    parts = [{"analysis": "a"}, {"analysis": "a", "subgroup": "SEX", "level": "F"}]
    keys["testing"] = {"procedure": "sequence", "hypotheses": [{"name": "H", "all_of": parts}]}
    results = rtbmi.analyze(keys, *data)
    assert not warnings_of(results)

    keys["testing"]["alpha"] = max(2 * results.testing["p_value"][0], 1e-12)
    assert [warning.place for warning in warnings_of(rtbmi.analyze(keys, *data))] == [
        'testing, hypothesis "H (part 2)"'
    ]


# Subgroups.


def interaction_p(results):
    return results.subgroups.query("quantity == 'interaction' and primary")["p_value"].item()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["rtb", "bocf"])
def test_a_subgroup_that_the_baseline_defines(strategy):
    _, data = trial_of(World((2000, 2000), correlation=0.3, stopping=UNEQUAL))
    keys = {"subgroups": ["HALF"], "strategy": strategy, **BOOTSTRAP}
    by_level = analysed(data, version=2, **keys)
    assert interaction_p(by_level) < 0.001

    mended = analysed(data, version=2, **keys | keys_in(caution_on(by_level, "subgroup_return").remedy))
    assert interaction_p(mended) > 0.003
    assert not warnings_of(mended)
    assert not warnings_of(analysed(data, version=2, **keys | {"subgroups": ["SEX"], "strategy": "rtb"}))


def test_a_level_returns_to_where_it_stands_in_the_reference_arm():
    """With one visit and one factor, each step is a least-squares fit."""
    drawn, (bds, adsl) = trial_of(World((80, 80), (0, -1), stopping=UNEQUAL))
    frame = adsl.assign(x=drawn.baseline, y=drawn.observed[:, -1])
    fits = {arm: smf.ols("y ~ x + HALF", own).fit().predict(own) for arm, own in frame.groupby("TRT01P")}
    frame["mar"] = frame["y"].fillna(pd.concat(fits.values()))
    placebo = frame.query("TRT01P == 'Placebo'")
    target = frame["x"].mean() + frame["HALF"].map(placebo.groupby("HALF")["mar"].mean()) - placebo["mar"].mean()
    returned = frame["mar"] - frame.groupby(["TRT01P", "HALF"])["mar"].transform("mean") + target
    fit = smf.ols("y ~ 0 + HALF:TRT01P + x", frame.assign(y=frame["y"].fillna(returned))).fit().params

    rows = analysed((bds, adsl), visits=["Week 12"], subgroups=["HALF"], **EXACT).subgroups
    for level, found in rows.query("quantity == 'difference'")[["level", "estimate"]].to_numpy():
        assert found == pytest.approx(fit[f"HALF[{level}]:TRT01P[Drug]"] - fit[f"HALF[{level}]:TRT01P[Placebo]"])


@pytest.mark.slow
def test_an_active_reference():
    _, data = trial_of(World((300, 300), (-1, -1), stopping=UNEQUAL, sex_effects=(-1, -0.7)))
    keys = {"subgroups": ["SEX"], **BOOTSTRAP}
    remedy = caution_on(analysed(data, **keys), "subgroup_return").remedy
    assert not caution_on(analysed(data, **keys, **keys_in(remedy)), "subgroup_return")
    with pytest.raises(rtbmi.InputError, match="key subgroup_return"):
        analysed(data, better="lower", margin=3, **keys)


# Outcomes that are not normal.


@pytest.mark.slow
def test_percent_change_of_a_skewed_outcome():
    world = World((4000, 4000), (0, -1.5), correlation=0.9, stopping=(0.35, 0.35), selection=0, sd_of_logs=0.6)
    true = 100 * np.exp(0.6**2 * 0.1) * 0.65 * (np.exp(-0.9) - 1)  # E[Y/X] untreated × the share who stay × the effect
    _, data = trial_of(world)
    keys = {"response": "percent-change", "return_to": "arm", "resamples": 30, **BOOTSTRAP}
    as_recorded = analysed(data, **keys)
    assert not covers(row_of(as_recorded), true)

    on_logs = analysed(data, **keys | keys_in(caution_on(as_recorded, "transform").remedy))
    assert covers(row_of(on_logs), true)
    assert not caution_on(on_logs, "transform")
    assert "ratio" not in set(on_logs.table["quantity"])


@pytest.mark.slow
def test_skewness_matters_to_a_threshold_but_not_to_a_mean_change():
    _, skewed = trial_of(World(sd_of_logs=0.5))
    assert caution_on(analysed(skewed, responder={"op": "<", "threshold": 30}), "transform")
    assert not caution_on(analysed(skewed), "transform")
    assert not warnings_of(analysed(trial_of(World(sd_of_logs=0.15))[1], response="percent-change"))


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"strategy": "mar"}, {"strategy": "mar", **EXACT}, {"estimator": "mmrm"}])
def test_an_outcome_of_two_values(keys):
    drawn, data = trial_of(World((200, 200), (0, -0.5), is_binary=True))
    mended = analysed(
        data, **keys | {"strategy": "mar"} | keys_in(caution_on(analysed(data, **keys), "responder").remedy)
    )
    true = np.diff(np.bincount(drawn.arm, drawn.on_treatment[:, -1]) / 200).item()
    assert covers(row_of(mended, "risk-difference"), true)
    assert not caution_on(mended, "responder")


@pytest.mark.slow
def test_a_threshold_on_a_scale_of_whole_points():
    drawn, data = trial_of(World((3000, 3000), (0, -0.8), stopping=(0.4, 0.4), step=0.7))
    true = (drawn.on_treatment[:, -1] - drawn.baseline <= -1)[drawn.arm == 1].mean()
    keys, rule = {"strategy": "mar", "inference": ["rubin"]}, {"of": "change", "op": "<=", "threshold": -1}
    unrounded = analysed(data, responder=rule, **keys)
    assert not covers(row_of(unrounded, "proportion"), true)

    rounding = keys_in(caution_on(unrounded, "responder.round_to").remedy)
    rounded = analysed(data, responder=rule | rounding, **keys)
    assert covers(row_of(rounded, "proportion"), true)
    pd.testing.assert_frame_equal(rounded.table, analysed(data, responder=rule | {"threshold": -0.5}, **keys).table)
    assert not warnings_of(rounded)


def test_the_spread_that_a_drug_caused_is_noted():
    rule = {"of": "change", "op": "<=", "threshold": -10}
    for sex_effects, is_noted in (((0, -2), True), ((0, 0), False)):
        results = analysed(trial_of(World(correlation=0.9, sex_effects=sex_effects))[1], responder=rule)
        assert any("keeps that spread" in finding.problem for finding in results.findings) == is_noted
