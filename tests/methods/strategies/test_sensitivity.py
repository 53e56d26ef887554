"""Strategies by reason, reference-based imputation and tipping points, against the plain version in `slow`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtbmi
import slow
from rtbmi.methods import impute as steps
from rtbmi.methods.graph import run_analysis
from rtbmi.methods.imputation.draws import fit_resamples
from rtbmi.methods.numerics.design_matrix import make_design
from rtbmi.methods.numerics.random_streams import Chance
from trials import (
    DATED,
    EXACT,
    RUBIN,
    analyse,
    datasets,
    endpoint,
    plan_for,
    study,
    to_bds,
    visits_of,
    wide_trial,
    with_events,
)

THREE = ("Placebo", "Low", "High")


def run(bds, **keys):
    return rtbmi.analyze(study(list(bds["AVISIT"].unique()), **keys), bds=bds)


@pytest.mark.parametrize("model", ["per-arm", "common"])
@pytest.mark.parametrize("strategy", ["mar", "jr", "cr", "cir", "lmcf"])
@pytest.mark.parametrize("shape", [{"visits": 1, "dropout": 0.3}, {"arms": THREE, "gaps": 0.1, "n": 25}])
def test_reference_based(shape, strategy, model):
    wide = wide_trial(**shape)
    table = analyse(wide, strategy=strategy, model=model, **EXACT)
    slow.assert_estimates(table, slow.reference_based(wide, strategy, common=model == "common"))


@pytest.mark.parametrize("strategy", ["jr", "cr", "cir", "lmcf"])
def test_post_event_values_stay_in_the_analysis_but_not_in_the_model(strategy):
    wide, bds, late = with_events(wide_trial(gaps=0.15, dropout=0.2, n=60), share=0.2)
    assert (late.any(axis=1) & wide["Week 3"].isna()).sum() > 3
    table = run(bds, strategy=strategy, events=DATED, **EXACT).table
    slow.assert_estimates(table, slow.reference_based(wide, strategy, late))


def test_a_mix_of_strategies_on_discarded_values():
    wide, bds, late = with_events(wide_trial(gaps=0.1, n=60), share=0.2)
    events = {**DATED, "after": "discard", "strategies": {"ADVERSE EVENT": "rtb", "Moved": "cir"}}
    kept = wide.copy()
    kept[visits_of(wide)] = kept[visits_of(wide)].mask(late)
    done = slow.returned(kept, slow.mar_means(kept)).mask(
        kept["REASON"] == "Moved", slow.reference_based(kept, "cir"), axis=0
    )
    slow.assert_estimates(run(bds, strategy="mar", events=events, **EXACT).table, done)


def test_washout():
    wide = wide_trial(arms=THREE, gaps=0.1)
    done = slow.mar_means(wide, ["AGE"])
    for visit, missing in slow.after_last(wide).items():
        fit = slow.smf.ols(f"Q('{visit}') ~ BASE + AGE", wide[wide["TRT01P"] == "Placebo"]).fit()
        done[visit] = done[visit].mask(missing & (wide["TRT01P"] != "Placebo"), fit.predict(wide))
    slow.assert_estimates(analyse(wide, strategy="washout", covariates=["AGE"], **EXACT), done, ["AGE"])


@pytest.mark.parametrize("events", [DATED, {"reason": "REASON"}])
def test_retrieved_dropouts(events):
    wide, bds, late = with_events(wide_trial())
    done = slow.mar_means(wide)
    for _, arm in wide.groupby("TRT01P"):
        fit = slow.smf.ols("Q('Week 3') ~ BASE", arm[late[arm.index, -1]]).fit()
        done.loc[arm.index, "Week 3"] = arm["Week 3"].fillna(fit.predict(arm))
    slow.assert_estimates(run(bds, strategy="retrieved-dropout", events=events, **EXACT).table, done)


def test_too_few_retrieved_dropouts_are_refused_or_fall_back():
    wide, bds, late = with_events(wide_trial())
    counts = pd.Series(late[:, -1]).groupby(wide["TRT01P"]).sum()
    keys = {"strategy": "retrieved-dropout", "events": {**DATED, "fewest_retrieved": int(counts.max())}, **EXACT}
    with pytest.raises(rtbmi.InputError, match=f'"Placebo" {counts["Placebo"]}, "Active" {counts["Active"]};'):
        run(bds, **keys)
    keys["events"]["fallback"] = "bocf"
    (short,) = run(bds, **keys).diagnostics["a"].shortfalls
    assert (short.arm, short.retrieved, short.needed) == (counts.idxmin(), counts.min(), counts.max())
    keys["events"]["fewest_retrieved"] = 99
    pd.testing.assert_frame_equal(run(bds, **keys).table, run(bds, strategy="bocf", **EXACT).table)


@pytest.mark.parametrize("strategy", ["jr", "cr", "cir", "lmcf", "washout", "retrieved-dropout"])
def test_each_strategy_under_each_inference(strategy):
    bds, keys = with_events(wide_trial(n=80))[1], {"strategy": strategy, "events": {"reason": "REASON"}}
    exact = endpoint(run(bds, **keys, **EXACT).table)
    table = run(
        bds, inference=["rubin", "bootstrap"], imputations=500, resamples=400, bootstrap_imputations=10, **keys
    ).table
    assert abs(endpoint(table).estimate - exact.estimate) < 4 * endpoint(table).mc_error
    assert endpoint(table, inference="bootstrap").se == pytest.approx(exact.se, rel=0.15)
    assert endpoint(table, inference="rubin").se > 0.85 * exact.se


def test_draws_under_jump_to_reference_have_the_references_conditional_sd():
    wide = wide_trial(n=1500, visits=2, dropout=0.2)
    wide.loc[wide["TRT01P"] == "Active", ["Week 1", "Week 2"]] *= 3
    lost = (wide["Week 1"].notna() & wide["Week 2"].isna() & (wide["TRT01P"] == "Active")).to_numpy()
    fit = slow.smf.ols("Q('Week 2') ~ BASE + Q('Week 1')", wide[wide["TRT01P"] == "Placebo"]).fit()
    assert datasets(wide, strategy="jr")[lost, -1].std(axis=1).mean() == pytest.approx(fit.scale**0.5, rel=0.02)


def test_warnings_about_events():
    bds = with_events(wide_trial())[1]
    events = {**DATED, "grace_days": 0, "strategies": {"ADVERSE EVENTS": "rtb"}}
    first, second = map(str, run(bds, events=events, **RUBIN).findings)
    assert 'No subject has the reason "ADVERSE EVENTS". The nearest are "Adverse Event"' in first
    assert "set events.grace_days" in second
    with pytest.raises(rtbmi.InputError, match="ADT is empty, so the value may be from before or after TRTEDT"):
        run(bds.assign(ADT=bds["ADT"].mask(bds.index == 0)), events=DATED)


ALL_THREE = {"inference": ["rubin", "bootstrap", "jackknife"], "imputations": 30, "resamples": 60, "factors": ["SITE"]}


def brute_force(wide, monkeypatch, deltas, **keys):
    """The whole analysis again, with δ really added to each completed dataset."""
    real = steps.follow_strategies

    def shifted(plan, *arguments):
        completed = real(plan, *arguments)
        for arm, y in zip(plan.arms, completed, strict=True):
            y[-1, np.isnan(arm.outcome[: arm.incomplete, -1])] += deltas.get(arm.name, 0)
        return completed

    with monkeypatch.context() as patch:
        patch.setattr(steps, "follow_strategies", shifted)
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


def test_margin_and_direction():
    wide = wide_trial(n=150)
    plain = endpoint(analyse(wide, **RUBIN))

    def judged(**aim):
        results = run(to_bds(wide), tipping={"Active": [0, 1, 1]}, **aim, **RUBIN)
        return endpoint(results.table), results.tipping_points["delta"].iloc[0]

    assert plain.conclusion == "significantly lower"
    assert judged(better="lower")[0].conclusion == "superior"
    for margin, conclusion in [
        (-plain.lower + 0.01, "non-inferior"),
        (-plain.estimate, "non-inferiority not shown"),
        (0.01, "inferior"),
    ]:
        row, delta = judged(better="higher", margin=margin)
        assert row.conclusion == conclusion
        assert row.p_noninferiority == pytest.approx(stats.t.sf((row.estimate + margin) / row.se, row.df))
        assert -0.2 < delta < 0 if conclusion == "non-inferior" else np.isnan(delta)


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"strategy": "retrieved-dropout"}, "Nothing says who had an event"),
        ({"events": {"reason": "REASON", "after": "discard"}}, "Without a date"),
        ({"events": {"reason": "REASON", "strategies": {"Moved": "j2r"}}}, 'no strategy "j2r". Did you mean "jr"'),
        ({"events": {"reason": "WHY"}}, 'no column "WHY"'),
        ({"strategy": "retrieved-dropout", "events": {**DATED, "after": "discard"}}, "leaves none"),
        ({"events": {**DATED, "fallback": "mar"}}, "in place of"),
        ({"margin": 0.3}, "direction of benefit"),
        ({"tipping": {"Drug": [0, 1, 1]}}, 'no arm "Drug"'),
        ({"tipping": {"Active": [0, 1, -1]}}, "the step must lead"),
    ],
)
def test_refusals(keys, why):
    with pytest.raises(rtbmi.InputError, match=why):
        run(with_events(wide_trial())[1], **keys)


def test_discarding_goes_by_an_ancillary_values_own_date():
    bds = with_events(wide_trial(n=80, visits=2), share=0.2)[1]
    other = bds.assign(PARAMCD="OTHER", AVAL=bds["AVAL"].fillna(25) + np.random.default_rng(1).normal(0, 2, len(bds)))
    late = other["ADT"] > other["TRTEDT"] + pd.Timedelta(days=3)
    assert (late & bds["AVAL"].isna()).any()
    keys = {
        "parameter": "SCORE",
        "ancillary": {"parameters": ["OTHER"]},
        "events": {**DATED, "after": "discard"},
        **EXACT,
    }
    pd.testing.assert_frame_equal(*(run(pd.concat([bds, rows]), **keys).table for rows in (other, other[~late])))


def test_a_reference_based_strategy_refuses_other_parameters():
    bds = with_events(wide_trial())[1]
    other = bds.assign(PARAMCD="OTHER", AVAL=bds["AVAL"] + np.random.default_rng(1).normal(0, 2, len(bds)))
    keys = {"parameter": "SCORE", "ancillary": {"parameters": ["OTHER"]}, "events": DATED, "strategy": "jr"}
    with pytest.raises(rtbmi.InputError, match="what becomes of other parameters"):
        run(pd.concat([bds, other]), **keys)


def test_a_resample_with_few_donors_draws_values_of_finite_variance():
    design, values = make_design(np.ones((3, 1)), np.arange(3.0), []), np.array([[0.0], [2.0], [1.0]])
    fit = fit_resamples(design, values, np.ones((3, 1)), Chance(np.random.default_rng(0), 20_000))
    assert np.median(fit.sigma**2) == pytest.approx(1.5 / stats.chi2.median(3), rel=0.03)  # RSS is 1.5, on 1 df
