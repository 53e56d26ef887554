"""Several kinds of event, the worst outcome, the last value on treatment and borrowing, against plain versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.methods.plan import make_plan
from rtbmi.methods.subgroups import subgroup_plan
from rtbmi.sources.settings.study_file import load_study
from several_events import DEATH, RESCUE, STOP, dated, on_day, three_kinds
from trials import EXACT, body_weight, in_resamples, prepared, run, study, to_bds, visits_of

WIDE, BDS = three_kinds()
VISITS, DUE = visits_of(WIDE), [28, 56, 84]
DIED = (WIDE["death"] <= 84).to_numpy()
QUICK = {"inference": "rubin", "imputations": 2}


def plan_of(bds=BDS, **keys):
    keys = {"better": "lower", "events": [STOP, RESCUE, DEATH], **keys}
    return make_plan(prepared(bds, **keys).trial, load_study(study(**keys)).study.analysis[0].method)


def completed(plan):
    """Return the first imputation's values, with a row for each subject and a column for each visit."""
    values = complete_block(plan, fit_models(plan), range(plan.method.drawn or 1))
    return plan.completed_data(values).datasets()[:, :, 0, 0]


def findings(bds=BDS, **keys):
    keys = {"better": "lower", "events": [STOP, RESCUE, DEATH], **QUICK, **keys}
    return "\n".join(f"{finding.severity} {finding}" for finding in run(bds, **keys).findings)


def strategies_by_hand(subject, events):
    """Return one subject's strategy at each visit."""
    had = []
    for kind in events:
        day = subject[kind["name"].lower()]
        if day < 84 or (day == 84 and np.isnan(subject["Week 3"])):
            reason = subject["DCTREAS"] if "reason" in kind else ""
            had.append((day, kind, kind.get("strategies", {}).get(reason, kind.get("strategy", "rtb"))))
    discarding = [day + kind.get("grace_days", 0) for day, kind, _ in had if kind["after"] == "discard"]
    kept = [
        not np.isnan(subject[v]) and all(due <= day for day in discarding) for v, due in zip(VISITS, DUE, strict=True)
    ]
    ordinary = [name for _, _, name in sorted(had, key=lambda event: event[0]) if name != "worst"]
    names = []
    for k, due in enumerate(DUE):
        measured = not np.isnan(subject[VISITS[k]])
        if kept[k]:
            names.append("")
        elif any(name == "worst" and (due > day if measured else due >= day) for day, _, name in had):
            names.append("worst")
        else:
            names.append("mar" if any(kept[k:]) else [*ordinary, "rtb"][0])
    return names


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_each_cells_strategy(seed):
    rng, (wide, bds) = np.random.default_rng(seed), three_kinds(seed)
    names = ["mar", "bocf", "lmcf", "rtb-zhang", "worst"]
    events = [
        {**STOP, "strategies": {"Moved": str(rng.choice(names))}},
        {**RESCUE, "strategy": str(rng.choice(names))},
        DEATH,
    ]
    events = [{**events[i], "after": str(rng.choice(["keep", "discard"]))} for i in rng.permutation(3)]
    plan = plan_of(bds, events=events)
    expected = np.array([strategies_by_hand(subject, events) for _, subject in wide.iterrows()])
    np.testing.assert_array_equal(plan.imputed_by, expected)
    lacking = expected[:, -1] != ""
    np.testing.assert_array_equal(plan.strategy[lacking], expected[lacking, -1])
    np.testing.assert_array_equal(plan.delta_endpoints, lacking & (expected[:, -1] != "worst"))


@pytest.mark.slow
def test_a_tie_goes_to_the_first_listed_and_an_undated_event_follows_the_last_value():
    wide = WIDE.copy()
    columns = [*VISITS, "DCTREAS", "TRTEDT", "RESCDT", "DTHDT"]
    for row, rescue in enumerate([30, 20, 40]):
        wide.loc[row, columns] = [20, np.nan, np.nan, "Moved", on_day(30), on_day(rescue), pd.NaT]
    stop, rescue = {**STOP, "strategy": "bocf"}, {**RESCUE, "strategies": {"rescue": "mar"}}
    assert list(plan_of(dated(wide), events=[stop, rescue]).strategy[:3]) == ["bocf", "mar", "bocf"]
    assert list(plan_of(dated(wide), events=[rescue, stop]).strategy[:3]) == ["mar", "mar", "bocf"]
    events = [rescue, {"name": "Stop", "reason": "DCTREAS", "strategy": "bocf"}]
    assert list(plan_of(dated(wide), events=events).strategy[:3]) == ["bocf", "mar", "bocf"]
    assert 'have no date for "Stop", and another event' in findings(dated(wide), events=events)


Y, X = WIDE["Week 3"].to_numpy(), WIDE["BASE"].to_numpy()
PERCENT = {"response": "percent-change"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, np.nanmax(Y) + 0 * X),
        ({"better": "higher", **EXACT}, np.nanmin(Y) + 0 * X),
        ({"worst_value": 70, "bounds": [15, 25], "pmm_donors": 3}, 70 + 0 * X),
        ({"worst_value": 70, "transform": "log"}, np.log(70) + 0 * X),
        ({"worst_of": "response"}, X + np.nanmax(Y - X)),
        ({"worst_of": "response", **PERCENT}, X * np.nanmax(Y / X)),
        ({"worst_of": "response", "transform": "log"}, np.log(X * np.nanmax(Y / X))),
        ({"worst_of": "response", "worst_value": 10, **PERCENT}, 1.1 * X),
    ],
)
def test_the_worst_outcome(keys, expected):
    np.testing.assert_allclose(completed(plan_of(**{**QUICK, **keys}))[DIED, -1], expected[DIED])


def test_a_subgroup_takes_the_worst_of_all_levels():
    plan = plan_of(subgroups="SITE", **EXACT)
    np.testing.assert_allclose(completed(subgroup_plan(plan, plan.trial.subgroups[0]))[DIED, -1], np.nanmax(Y))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"events": [STOP, {**RESCUE, "after": "discard", "strategy": "jr"}, DEATH], "borrow_from": "Low"},
        {"events": [{**STOP, "last_on_treatment": True}, RESCUE, DEATH], "strategy": "retrieved-dropout"},
    ],
)
def test_a_resample_is_the_analysis_of_its_own_subjects(keys):
    weights = np.random.default_rng(1).integers(1, 3, len(WIDE))
    weights[np.argsort(-Y)[:2]] = 0
    drawn = WIDE.loc[WIDE.index.repeat(weights)].assign(USUBJID=lambda w: [f"R{i:04}" for i in range(len(w))])
    plan, of_drawn = plan_of(**keys, **EXACT), plan_of(dated(drawn), **keys, **EXACT)

    def estimates(plan, weights):
        return in_resamples(plan, weights[:, None].astype(float))[:, 0, 0]

    in_resample, afresh = estimates(plan, weights), estimates(of_drawn, np.ones(len(drawn)))
    np.testing.assert_allclose(np.sort(in_resample), np.sort(afresh), rtol=1e-6)


def test_a_return_to_baseline_sees_no_value_after_any_event():
    is_later = BDS["ADT"] > BDS["RESCDT"]
    plan, moved = plan_of(**EXACT), plan_of(BDS.assign(AVAL=BDS["AVAL"] - 5 * is_later), **EXACT)
    returned = plan.imputed_by == "rtb"
    np.testing.assert_allclose(completed(moved)[returned], completed(plan)[returned])


@pytest.mark.slow
@pytest.mark.parametrize("donors_have_one", [True, False])
def test_the_last_value_on_treatment(donors_have_one):
    wide = WIDE.copy()
    if not donors_have_one:
        wide.loc[wide["stop"].notna() & wide["Week 3"].notna(), ["stop", "TRTEDT"]] = [2, on_day(2)]
    events = [{**RESCUE, "after": "discard"}, {**STOP, "last_on_treatment": True}, DEATH]
    keys = {"strategy": "retrieved-dropout", "events": events, "covariates": "AGE"}
    endpoints = completed(plan_of(dated(wide), **keys, **EXACT))[:, -1]

    kept = wide[VISITS].mask(wide[["rescue"]].to_numpy() < DUE)
    on_treatment = kept.mask(wide[["stop"]].to_numpy() + 3 < DUE)
    wide = wide.assign(y=kept["Week 3"], last=on_treatment.ffill(axis=1)["Week 3"].fillna(wide["BASE"]))
    for _, arm in wide.groupby("TRT01P"):
        fit = smf.ols("y ~ BASE + AGE" + " + last" * donors_have_one, arm[arm["stop"] + 3 < 84]).fit()
        lacking = arm[arm["y"].isna() & ~DIED[arm.index]]
        np.testing.assert_allclose(endpoints[lacking.index], fit.predict(lacking))
    assert ("left out of the regression" in findings(dated(wide), **keys)) != donors_have_one


def test_the_last_value_takes_one_more_donor():
    def needed(last):
        events = [{**STOP, "last_on_treatment": last, "fallback": "washout"}]
        plan = plan_of(three_kinds(n=12)[1], strategy="retrieved-dropout", events=events)
        return {short.needed for short in plan.shortfalls}

    assert (needed(False), max(needed(True))) == ({5}, 6)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["jr", "cr", "cir", "washout"])
def test_borrowing_is_imputing_with_that_arm_as_the_reference(strategy):
    keys = {"strategy": strategy, "factors": "SITE", **QUICK}
    borrowed = completed(plan_of(borrow_from="low", **keys))
    np.testing.assert_array_equal(borrowed, completed(plan_of(reference="Low", **keys)))
    assert not np.allclose(borrowed, completed(plan_of(**keys)))


def test_delta_is_not_added_to_a_worst_outcome():
    keys = {"events": [STOP, DEATH], "better": "lower", "strategy": "bocf", "tipping": {"High": [0, 4, 4]}}
    shifted = run(BDS, **keys, **QUICK).tipping.query("delta_arm == 4")["estimate"].item()
    y = np.where(DIED, np.nanmax(Y), np.where(np.isnan(Y), X + 4 * (WIDE["TRT01P"] == "High"), Y))
    fit = smf.ols("y ~ C(TRT01P, Treatment('Placebo')) + BASE", WIDE.assign(y=y)).fit()
    assert shifted == pytest.approx(fit.params.filter(like="High").item())


def test_an_absurd_response_and_its_remedy():
    wide = body_weight().assign(DTHFL=lambda w: np.where(w["Week 1"].isna() & (w.index % 4 == 0), "Y", "N"))
    keys = {"events": [{"name": "Death", "reason": "DTHFL", "strategy": "worst"}], **PERCENT}
    assert 'Set worst_of = "response"' in findings(to_bds(wide), **keys)
    assert "key worst_of" not in findings(to_bds(wide), worst_of="response", **keys)


@pytest.mark.slow
def test_an_extreme_matters_where_the_arms_differ_in_who_takes_it():
    assert "note study, analysis" in findings().split("endpoints take the worst value observed")[0].splitlines()[-1]
    wide = WIDE.copy()
    wide.loc[(wide["TRT01P"] == "Low") & (wide.index < 90), ["Week 3", "DTHDT"]] = [np.nan, on_day(70)]
    assert "intervals of their differences are unreliable" in findings(dated(wide))
    assert "extreme" not in findings(dated(wide), worst_value=30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": [STOP, {**RESCUE, "strategy": "worst"}]}, "are analysed as observed, and not as the worst"),
        ({"worst_value": 5}, "observed endpoints are worse than 5"),
        ({"worst_value": 35, "bounds": [0, 30]}, "so it is not truncated"),
        ({"worst_value": 1.5, "worst_of": "response", "transform": "log"}, "give its log"),
        (
            {
                "strategy": "retrieved-dropout",
                "events": [{"name": "Stop", "reason": "DCTREAS"}, {**RESCUE, "name": "Surgery"}],
            },
            'after "Stop"',
        ),
    ],
)
def test_findings(keys, message):
    assert message in findings(**keys)
    assert message not in findings()
