"""The MMRM on completed data: its quick fits, its place in the engine, and what it refuses and warns of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rtbmi
from designs import arm, loaded
from findings import refusal
from reports import built, named, words
from rtbmi.methods.analyse import estimate_in_trial
from rtbmi.methods.contract import CrossCheckError, Dataset
from rtbmi.methods.estimators.mmrm import on_completed
from rtbmi.methods.estimators.mmrm.structures import STRUCTURES
from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.methods.inference.resamples import bootstrap_weights
from rtbmi.methods.inference.resampling import drawn_per_resample
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.subgroups import subgroup_plan
from rtbmi.sources.settings.study_file import load_study
from trials import RULE, THREE, analyse, endpoint, plan_for, run, study, to_bds, wide_trial

MMRM = {"analysis_model": "mmrm", "imputations": 3, "inference": ["rubin"], "resamples": 20}
WIDE = wide_trial(n=40, arms=THREE, visits=4).assign(SEX=lambda wide: np.where(wide.index % 7 < 3, "F", "M"))
NUMBERS = ["estimate", "se", "df", "p_value"]


def completed(plan, resamples=0):
    """The trial's three imputations, or the same under fractional weights in which the last resample has no West."""
    values = complete_block(plan, fit_models(plan), range(3))
    if not resamples:
        return plan.completed_data(values)
    rng = np.random.default_rng(0)
    weights = bootstrap_weights(plan.trial.arm, resamples, rng) * rng.uniform(0.5, 1.5, (len(WIDE), resamples))
    weights[WIDE["SITE"] == "West", -1] = 0
    return plan.completed_data([np.repeat(each, resamples, axis=2) for each in values], weights)


def by_plain_fits(monkeypatch, fit, *arguments):
    with monkeypatch.context() as patched:
        patched.setattr(on_completed, "_quick_fits", lambda *_: ())
        return fit(*arguments)


def by_quick_fits(monkeypatch, fit, *arguments):
    with monkeypatch.context() as patched:
        patched.delattr(on_completed, "_plain_fit")
        return fit(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("by_arm", [False, True])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_quick_fits_are_the_plain_ones_under_fractional_weights(structure, by_arm, monkeypatch):
    settings = {"covariance": structure, "by_arm": by_arm, "by_visit": "AGE"}
    terms = {"factors": ["SITE"], "covariates": ["AGE"], "lsmeans": "equal", "average": {"All": ["Week 1", "Week 4"]}}
    terms["ancillary"] = {"factors": ["SEX"]}  # which is no term of this model
    data = completed(plan_for(WIDE, **MMRM, **terms, mmrm=settings), resamples=2)
    quick, plain = (by(monkeypatch, on_completed.fit_datasets, data, True) for by in (by_quick_fits, by_plain_fits))
    assert np.isfinite(plain.df).all()
    for name in ("estimate", "variance", "df"):
        np.testing.assert_allclose(getattr(quick, name), getattr(plain, name), rtol=1e-6, atol=1e-7)


def test_a_mean_that_fits_badly_is_still_fitted_side_by_side(monkeypatch):
    """The arms' covariances then hang closely on the slope that they share, for which the quick steps do not allow."""
    wide = WIDE.copy()
    for k in range(4):
        wide[f"Week {k + 1}"] = wide[f"Week {k + 1}"] * (1 + wide.index % 3) + k * wide["BASE"]
    data = completed(plan_for(wide, **MMRM, mmrm={"by_arm": True, "by_visit": []}))
    quick, plain = (by(monkeypatch, on_completed.fit_datasets, data, True) for by in (by_quick_fits, by_plain_fits))
    np.testing.assert_allclose(quick.variance, plain.variance, rtol=1e-6)


@pytest.mark.parametrize("by_arm", [False, True])
def test_a_level_that_an_arm_lacks_leaves_the_others_their_estimates(by_arm, monkeypatch):
    wide = WIDE.assign(SEX=WIDE["SEX"].mask((WIDE.index < 20) & (WIDE["TRT01P"] != "High"), "X"))
    main = plan_for(wide, **MMRM, subgroups=["SEX"], factors=["SITE"], mmrm={"by_arm": by_arm})
    plan = subgroup_plan(main, main.trial.subgroups[0])
    data = completed(plan)
    quick, plain = (by(monkeypatch, on_completed.subgroup_covariance, data) for by in (by_quick_fits, by_plain_fits))
    np.testing.assert_allclose(quick, plain, rtol=1e-6, atol=1e-8)
    is_lacking = [each.level == "X" and plan.trial.arms[each.arm] == "High" for each in plan.quantities]
    assert list(np.isnan(quick.diagonal())) == is_lacking


@pytest.mark.slow
def test_with_every_term_by_visit_it_is_the_ancova_in_every_part_of_a_plan():
    keys = {
        **{"imputations": 4, "resamples": 20, "factors": ["SITE"], "strata": ["SITE"], "subgroups": ["SEX"]},
        **{"average": {"Late": {"Week 3": 1, "Week 4": 2}}, "delta": {"Low": 1}, "tipping": {"High": [0, 8, 8]}},
    }
    ancova = run(to_bds(WIDE), **keys)
    mixed = run(to_bds(WIDE), **keys, analysis_model="mmrm", mmrm={"by_visit": ["baseline", "SITE"]})
    for table in ("table", "tipping"):
        np.testing.assert_allclose(getattr(mixed, table)[NUMBERS], getattr(ancova, table)[NUMBERS], 1e-7, 1e-12)
    np.testing.assert_allclose(mixed.subgroups[NUMBERS], ancova.subgroups[NUMBERS], 1e-7, 1e-12)
    np.testing.assert_allclose(mixed.tipping_points["delta"], ancova.tipping_points["delta"], 1e-3)


@pytest.mark.slow
def test_a_cell_of_the_tipping_grid_is_the_analysis_with_that_delta():
    keys = {**MMRM, "strategy": "jr", "factors": ["SITE"], "mmrm": {"by_arm": True}}
    cell = run(to_bds(WIDE), **keys, tipping={"Low": [6, 6, 1]}).tipping.iloc[0]
    assert list(cell[NUMBERS]) == pytest.approx(list(endpoint(analyse(WIDE, **keys, delta={"Low": 6}))[NUMBERS]))


def test_a_plan_of_the_endpoint_alone_still_fits_every_visit():
    """A simulation has such a plan. The responders beside the model are given only the visits that have results."""
    whole = plan_for(WIDE, **MMRM, factors=["SITE"], responder=RULE, mmrm={"covariance": "ar1"})
    of_endpoint = replace(whole, first_visit=3)
    at_endpoint = [whole.quantities.index(each) for each in of_endpoint.quantities]
    every, last = (estimate_in_trial(plan, completed(plan)) for plan in (whole, of_endpoint))
    assert {each.visit for each in of_endpoint.quantities} == {3}
    np.testing.assert_allclose(
        [last.estimate, last.variance], [every.estimate[at_endpoint], every.variance[at_endpoint]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "is_drawn"),
    [
        ({}, False),
        ({"mmrm": {"covariance": "ar1", "by_visit": ["baseline", "site"]}, "factors": ["SITE"]}, False),
        ({"factors": ["SITE"]}, True),
        ({"covariates": ["AGE"]}, True),
        ({"mmrm": {"by_visit": []}}, True),
        ({"mmrm": {"by_arm": True}}, True),
    ],
)
def test_resamples_draw_unless_the_fit_to_the_mean_dataset_is_the_mean_fit(keys, is_drawn):
    plan = plan_for(WIDE, **MMRM, **keys)
    data = completed(plan)
    of_mean = replace(data, values=[values.mean(axis=3, keepdims=True) for values in data.values])
    each, once = (on_completed.fit_datasets(given, False).estimate for given in (data, of_mean))
    assert np.allclose(each.mean(axis=2), once[..., 0], rtol=0, atol=1e-8) != is_drawn
    assert bool(drawn_per_resample(plan.method, "bootstrap")) == is_drawn


def test_the_cross_check_notices_a_wrong_variance():
    plan = plan_for(WIDE, **MMRM, factors=["SITE"])
    data = completed(plan)
    dataset, fit = Dataset(plan.trial, plan.method, data.dataset(0, 0)), on_completed.fit_datasets(data, True)
    assert on_completed.check_dataset(dataset, fit.estimate[:, 0, 0], fit.variance[:, 0, 0]) < 1e-9
    with pytest.raises(CrossCheckError):
        on_completed.check_dataset(dataset, fit.estimate[:, 0, 0], fit.variance[:, 0, 0] * 1.0001)


def problems(results):
    return " ".join(f"{finding.place}: {finding.problem}" for finding in results.findings)


def test_a_structure_that_cannot_be_fitted_is_refused_or_left_with_a_caution():
    wide = wide_trial(n=30, dropout=0).assign(**{"Week 2": lambda wide: wide["Week 1"] + 1})
    wide.loc[0, "Week 3"] = np.nan
    keys = {"analysis_model": "mmrm", "strategy": "locf"}
    assert 'With "us", the fit is on the boundary' in refusal(to_bds(wide), **keys)
    results = run(to_bds(wide), **keys, mmrm={"covariance": ["us", "cs"]})
    assert results.diagnostics["a"].mmrm.structure == "cs"
    assert 'The covariance is "cs", the first that converged' in problems(results)
    pd.testing.assert_frame_equal(results.table, analyse(wide, **keys, mmrm={"covariance": "cs"}), rtol=1e-6)


@pytest.mark.parametrize(("structure", "is_warned"), [("cs", True), ("csh", False)])
def test_one_variance_for_visits_that_fan_out_is_warned_of(structure, is_warned):
    wide = WIDE.assign(**{"Week 4": 2 * WIDE["Week 4"] - 20})
    results = run(to_bds(wide), **MMRM, strategy="mar", mmrm={"covariance": structure})
    assert ("may not suit the completed data" in problems(results)) == is_warned


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{**MMRM, "strategy": "mar"}, {"estimator": "mmrm"}])
def test_unequal_variances_are_warned_of_until_each_arm_has_its_own(keys):
    wide = wide_trial(n=150, visits=2, dropout=0.05)
    wide = wide[(wide["TRT01P"] == "Placebo") | (wide.index < 80)].copy()
    wide.loc[wide["TRT01P"] == "Active", ["Week 1", "Week 2"]] *= 3
    shared, own = (run(to_bds(wide), **keys, mmrm={"by_arm": by_arm}) for by_arm in (False, True))
    assert "The model has one for all arms" in problems(shared)
    assert "The model has one for all arms" not in problems(own)
    placebo, active = (np.array(each) for each in own.diagnostics["a"].mmrm.covariance_by_arm.values())
    assert (active.diagonal() > 4 * placebo.diagonal()).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"estimator": "mmrm"}, "key analysis_model: It is for completed data"),
        ({"estimator": "direct"}, "key analysis_model: The direct estimator completes no dataset"),
        ({"strategy": "observed"}, 'set estimator = "mmrm"'),
        ({"variance": "hc3"}, "key variance: These are variances of an ANCOVA"),
        ({"interactions": True}, "key interactions: The arms of an MMRM share their slopes"),
        ({"inference": ["kenward-roger"]}, "Only an MMRM of the observed values can use"),
        ({"estimator": "conditional-mean", "factors": ["SITE"]}, "conditional means would bias it"),
        ({"inference": ["jackknife"], "mmrm": {"by_arm": True}}, "the jackknife would magnify"),
        ({"mmrm": {"by_visit": ["SITE"]}}, 'no covariate or factor "SITE"'),
        ({"analysis_model": "ancova", "mmrm": {"by_arm": True}}, 'or analysis_model = "mmrm"'),
        ({"analysis_model": "ancova", "estimator": "mmrm", "strategy": "locf"}, 'set analysis_model = "mmrm"'),
    ],
)
def test_what_makes_no_sense_is_refused(keys, said):
    assert said in refusal(to_bds(WIDE), **{"analysis_model": "mmrm", **keys})


def test_based_on_passes_on_only_what_each_model_can_follow():
    file = {**study(variance="hc3"), "version": 3}
    file["analysis"] += [
        {"id": "completed", "based_on": "a", "analysis_model": "mmrm", "mmrm": {"by_arm": True}},
        {"id": "jr", "based_on": "completed", "strategy": "jr"},
        {"id": "observed", "based_on": "completed", "estimator": "mmrm"},
        {"id": "ancova", "based_on": "completed", "analysis_model": "ancova"},
    ]
    said = [(each.analysis_model, each.mmrm.by_arm, each.variance) for each in load_study(file).study.analysis[1:]]
    assert said[:3] == [("mmrm", True, "model"), ("mmrm", True, "model"), ("ancova", True, "model")]
    assert said[3][:2] == ("ancova", False)


def test_an_arm_that_cannot_carry_its_own_covariance_is_named():
    wide = wide_trial(n=30, dropout=0)
    is_active = wide["TRT01P"] == "Active"
    wide.loc[is_active & (wide.index < 30), "Week 1"] = np.nan
    wide.loc[is_active & (wide.index >= 30), "Week 2"] = np.nan
    assert len(analyse(wide, estimator="mmrm"))
    with pytest.raises(rtbmi.InputError, match='in "Active" no subject has both "Week 1" and "Week 2"'):
        analyse(wide, estimator="mmrm", mmrm={"by_arm": True})


def test_a_simulation_fits_the_model_and_not_the_ancova(tmp_path):
    """The model's estimates are the ANCOVA's if every term is by visit, and differ a little if one is not."""
    arms = [arm(name, [0, 0, fall], dropout={"alpha0": -2.0}) for name, fall in [("Placebo", 0), ("Active", -1)]]
    same = {"strategy": "mar", "imputations": 3, "inference": ["rubin"]}
    models = [{}, {"analysis_model": "mmrm"}, {"analysis_model": "mmrm", "mmrm": {"by_visit": []}}]
    _, scenario = loaded(tmp_path, arms, [{"id": f"a{i}", **same, **model} for i, model in enumerate(models)])
    ancova, by_visit, common = (each.estimate for each in simulate_trials(scenario, range(2)))
    np.testing.assert_allclose(by_visit, ancova, atol=1e-9)
    assert 1e-6 < np.abs(common - ancova).max() < 0.1


def test_the_report_describes_the_model_and_no_ancova():
    keys = {**MMRM, "factors": ["SITE"], "mmrm": {"by_arm": True}, "average": {"Late": ["Week 3", "Week 4"]}}
    report, _ = built(study(4, **keys), to_bds(WIDE), ["primary", "diagnostics"])
    table, diagnostics = (words(*named(report, name)) for name in ("primary", "diagnostics"))
    assert "in each completed dataset, by restricted maximum likelihood" in table
    assert "on arm by visit, baseline by visit and SITE" in table
    assert "Covariance, separate for each arm: unstructured" in table
    assert "30 covariance parameters" in diagnostics
    assert "ANCOVA" not in table + diagnostics
