"""Ranks are held to lists of all pairs and to SciPy. tests/reference has the comparison with R."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rtbmi
from rtbmi.methods.contract import without_unread
from rtbmi.methods.estimators.ranks.checks import usual_step
from rtbmi.methods.estimators.ranks.differences import (
    Differences,
    middle_differences,
    middle_values,
    moses_limits,
    ordered_difference,
    p_value_of_shift,
    sign_test_limits,
)
from rtbmi.methods.estimators.ranks.frequencies import frequencies
from rtbmi.methods.estimators.ranks.statistics import probability_of_higher, standardised_rank_sum
from rtbmi.schemas.findings import InputError
from trials import RUBIN, datasets, endpoint, plan_for, run, study, to_bds, wide_trial

SHAPES = {
    "normal": lambda rng, size: rng.normal(0, 1e9, size),
    "long tails": lambda rng, size: (1e6 * rng.standard_cauchy(size)).clip(-1e14, 1e14),
    "tied": lambda rng, size: 1e9 * rng.integers(3, size=size),
    "all tied": lambda rng, size: np.zeros(size),
    "partly tied": lambda rng, size: np.where(rng.random(size) < 0.7, 0, rng.normal(0, 1e9, size)),
    "some worst": lambda rng, size: np.where(rng.random(size) < 0.4, 1e15, rng.normal(0, 1e9, size)),
}
LOCF = {"strategy": "locf", "ranks": True, "better": "lower"}
DEATH = {"events": {"reason": "REASON", "strategies": {"DEATH": "worst"}}}


def two_samples(shape, m, n, weights=lambda rng, size: np.ones(size), rows=20):
    """Returns the table of some datasets, and each dataset's values and weights in the two arms."""
    rng = np.random.default_rng(m + n)
    values, weight, is_active = (
        2 * np.rint(SHAPES[shape](rng, (rows, m + n))),
        weights(rng, (rows, m + n)),
        np.arange(m + n) < m,
    )
    weight[:, [0, -1]] += weight[:, [0, -1]] == 0  # each arm needs somebody
    table = frequencies(values, weight * is_active, weight * ~is_active)
    return table, [(y[:m], w[:m], y[m:], w[m:]) for y, w in zip(values, weight, strict=True)]


def whole(rng, size):
    return 1.0 * rng.poisson(1, size)


def thirds(rng, size):
    return whole(rng, size) / 3


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 6), (4, 5), (30, 17)])
@pytest.mark.parametrize("weights", [whole, thirds])
def test_weighted_estimates_are_those_of_all_pairs_of_repeated_subjects(shape, m, n, weights):
    table, listed = two_samples(shape, m, n, weights)
    shift = middle_differences(Differences(*table.samples)).mean(axis=0)
    found = np.column_stack([shift, middle_values(table.samples[0]).mean(axis=0), probability_of_higher(table)])
    for row, (x, of_x, y, of_y) in zip(found, listed, strict=True):
        x, y = np.repeat(x, np.rint(3 * of_x).astype(int)), np.repeat(y, np.rint(3 * of_y).astype(int))
        pairs = x[:, None] - y
        assert list(row) == [np.median(pairs), np.median(x), pytest.approx((np.sign(pairs).mean() + 1) / 2)]


@pytest.mark.parametrize("shape", SHAPES)
def test_every_order_statistic_is_found(shape):
    table, [(x, _, y, _)] = two_samples(shape, 13, 9, rows=1)
    differences = Differences(*table.samples)
    found = [ordered_difference(differences, np.array([k]))[0] for k in range(1, 13 * 9 + 1)]
    assert found == sorted((x[:, None] - y).ravel())


@pytest.mark.parametrize("shape", ["normal", "tied", "partly tied"])
def test_the_weighted_statistic_is_scipys_of_repeated_subjects(shape):
    table, listed = two_samples(shape, 30, 17, whole, rows=5)
    for z, (x, of_x, y, of_y) in zip(standardised_rank_sum(table), listed, strict=True):
        x, y = np.repeat(x, of_x.astype(int)), np.repeat(y, of_y.astype(int))
        test = stats.mannwhitneyu(x, y, use_continuity=False, alternative="less", method="asymptotic")
        assert stats.norm.cdf(z) == pytest.approx(test.pvalue)


@pytest.mark.parametrize("shape", ["normal", "tied", "some worst"])
@pytest.mark.parametrize("alpha", [0.01, 0.2])
def test_the_p_value_of_a_shift_is_small_just_beyond_moses_limits(shape, alpha):
    differences = Differences(*two_samples(shape, 25, 20, rows=1)[0].samples)
    for limit, side in zip(moses_limits(differences, alpha)[:, 0], (1, -1), strict=True):
        assert (
            p_value_of_shift(differences, limit - side, side) < alpha / 2 <= p_value_of_shift(differences, limit, side)
        )


@pytest.mark.parametrize("n", [1, 5, 6, 7, 8, 9, 17, 100])
def test_a_medians_limits_are_scipys(n):
    table, [(x, *_)] = two_samples("normal", n, 1, rows=1)
    expected = np.array(stats.quantile_test(x).confidence_interval())
    expected = np.where(np.isnan(expected), [-np.inf, np.inf], expected)
    assert list(sign_test_limits(table.samples[0], 0.05)[:, 0]) == list(expected)


def test_the_pairs_are_never_all_in_memory():
    table, _ = two_samples("normal", 20_000, 20_000, rows=1)
    tracemalloc.start()
    middle_differences(Differences(*table.samples))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1000 * 20_000  # a byte for each pair would be twenty times that


def one_visit(active, placebo, baseline=10.0, **columns):
    values = np.array([*active, *placebo], float)
    arms = ["Active"] * len(active) + ["Placebo"] * len(placebo)
    wide = {"USUBJID": range(len(values)), "TRT01P": arms, "BASE": baseline, **columns, "Week 1": values}
    wide.setdefault("REASON", np.where(np.isnan(values), "DEATH", "COMPLETED"))
    frame = pd.DataFrame(wide)
    return to_bds(frame.assign(BASE=frame["BASE"] + (np.arange(len(frame)) % 3 if np.isscalar(baseline) else 0)))


def problems(results):
    return " ".join(finding.problem for finding in results.findings)


def test_changes_that_differ_by_rounding_error_alone_are_tied():
    rng = np.random.default_rng(0)
    tenths, change = rng.integers(50, 120, 80), rng.integers(-1, 2, 80) * 10
    values = (tenths + change) / 10
    assert len(np.unique(values - tenths / 10)) > 3
    row = endpoint(run(one_visit(values[:40], values[40:], tenths / 10), **LOCF).table, "hodges-lehmann")
    assert row["p_value"] == pytest.approx(stats.mannwhitneyu(change[:40], change[40:], use_continuity=False).pvalue)
    assert {row["estimate"], row["lower"], row["upper"]} <= {-1, 0, 1}


def test_the_win_probability_follows_better_and_says_so_if_there_is_none():
    bds = to_bds(wide_trial(n=60))
    results = {better: run(bds, **{**LOCF, "better": better}) for better in ("lower", "higher", None)}
    lower, higher, neither = (endpoint(each.table, "win-probability") for each in results.values())
    assert 1 - lower["estimate"] == pytest.approx(higher["estimate"]) == neither["estimate"]
    assert [row["conclusion"] for row in (lower, higher, neither)] == ["superior", "inferior", "significantly lower"]
    assert ["chance of a higher response" in problems(each) for each in results.values()] == [False, False, True]


def test_a_flow_gives_better_to_the_fits_only_if_they_rank():
    for ranks in (True, False):
        method = plan_for(wide_trial(), ranks=ranks, better="lower").method
        assert hasattr(without_unread(method, ["better"]), "better") == ranks


@pytest.mark.slow
@pytest.mark.parametrize(("better", "beyond"), [("lower", 1e6), ("higher", -1e6)])
def test_rubins_rules_pool_the_datasets_with_the_worst_beyond_any_imputed_value(better, beyond):
    wide = wide_trial(dropout=0.2)
    is_dead = wide["Week 3"].isna() & (np.arange(len(wide)) % 3 == 0)
    wide["REASON"] = np.select([is_dead, wide["Week 3"].isna()], ["DEATH", "MOVED"], "COMPLETED")
    keys = {**RUBIN, **DEATH, "strategy": "mar", "ranks": True, "better": better, "worst_value": 20}  # a middling value
    changes = datasets(wide, **keys)[:, -1] - wide[["BASE"]].to_numpy()
    changes[is_dead] = beyond
    x, y = (changes[wide["TRT01P"] == arm].round(9) for arm in ("Active", "Placebo"))
    test = stats.mannwhitneyu(x, y, use_continuity=False, alternative="less", method="asymptotic")
    z = stats.norm.ppf(test.pvalue)

    table = run(to_bds(wide), **keys).table
    shift, statistic = endpoint(table, "hodges-lehmann"), endpoint(table, "wilcoxon-z")
    assert shift["estimate"] == pytest.approx(np.median(x[:, None] - y, axis=(0, 1)).mean())
    assert statistic["estimate"] == pytest.approx(z.mean())
    assert statistic["se"] ** 2 == pytest.approx(1 + (1 + 1 / 20) * z.var(ddof=1))
    assert shift["p_value"] == statistic["p_value"]


def test_a_shift_whose_middle_pair_has_a_death_has_no_estimate_but_still_a_test():
    results = run(one_visit([*range(5), *[np.nan] * 15], range(20)), **LOCF, **DEATH)
    row = endpoint(results.table, "hodges-lehmann")
    assert np.isnan(row["estimate"])
    assert (row["upper"], row["conclusion"]) == (np.inf, "inferior")
    assert 'shift of "Active" has no estimate or no finite interval, because so many' in problems(results)


def test_complete_data_get_moses_interval_under_rubins_rules_too():
    bds, numbers = to_bds(wide_trial(dropout=0)), ["estimate", "lower", "upper", "p_value"]
    drawn, fixed = (endpoint(run(bds, **keys).table, "hodges-lehmann") for keys in ({**RUBIN, "ranks": True}, LOCF))
    assert list(drawn[numbers]) == pytest.approx(list(fixed[numbers]))


@pytest.mark.slow
def test_the_stratified_bootstrap_and_subgroups_give_errors_near_rubins():
    keys = {"strategy": "mar", "strata": ["SITE"], "subgroups": ["SITE"], "imputations": 10, "resamples": 200}
    results = run(to_bds(wide_trial(n=120, visits=1)), ranks=True, **keys)
    for quantity in ("hodges-lehmann", "wilcoxon-z", "win-probability"):
        bootstrap, rubin = (endpoint(results.table, quantity, each)["se"] for each in ("bootstrap", "rubin"))
        assert bootstrap == pytest.approx(rubin, rel=0.25)
    assert results.subgroups.query("quantity in ('hodges-lehmann', 'ranks-interaction')")["p_value"].notna().all()


def test_a_shift_that_jumps_a_step_between_two_like_levels_makes_no_interaction():
    placebo = np.repeat([0, 1, 2], [50, 100, 50])
    active = [np.repeat([0, 1, 2, 3], [20, 74 + more, 86 - more, 20]) for more in (0, 12)]
    bds = one_visit(np.concatenate(active), np.tile(placebo, 2), SEX=np.tile(np.repeat(["F", "M"], 200), 2))
    rows = run(bds, response="value", subgroups=["SEX"], **LOCF).subgroups.set_index("quantity")
    shifts = rows.loc["hodges-lehmann"]
    assert np.ptp(shifts["estimate"]) > 2.5 * np.hypot(*shifts["se"])
    assert rows.loc["ranks-interaction", "p_value"] > 0.3


def test_a_tipping_cell_is_the_analysis_with_that_delta():
    bds, keys = to_bds(wide_trial()), {**RUBIN, "ranks": True, "better": "lower"}
    cell = run(bds, tipping={"Active": [0, 4, 2]}, **keys).tipping.query(
        "quantity == 'hodges-lehmann' and delta_arm == 4"
    )
    row = endpoint(run(bds, delta={"Active": 4}, **keys).table, "hodges-lehmann")
    assert list(cell[["estimate", "p_value"]].iloc[0]) == pytest.approx(list(row[["estimate", "p_value"]]))


def test_imputed_ratings_above_a_floor_are_warned_of_until_they_are_rounded():
    rng = np.random.default_rng(0)
    baseline, values = rng.normal(size=(2, 600)).round().clip(min=0)
    values[:120] = np.nan
    bds = one_visit(values[:300], values[300:], baseline)
    keys = {**RUBIN, "strategy": "mar", "ranks": True, "response": "value", "bounds": [0, 9]}
    unrounded, rounded = run(bds, **keys), run(bds, ranks_round_to=1, **keys)
    assert ["tied with nobody" in problems(each) for each in (unrounded, rounded)] == [True, False]
    assert "jumps from step to step" in problems(rounded)
    z, z_if_rounded = (endpoint(each.table, "wilcoxon-z")["estimate"] for each in (unrounded, rounded))
    assert z > z_if_rounded + 1


@pytest.mark.parametrize(
    ("limits", "missing", "end"),
    [((0, 9), 120, "lowest"), ((-9, 0), 120, "highest"), ((-1, 9), 120, None), ((0, 9), 10, None)],
)
def test_imputing_a_scale_with_most_subjects_at_one_end_is_warned_of_even_when_rounded(limits, missing, end):
    baseline, values = np.random.default_rng(0).normal(size=(2, 600)).round().clip(*limits)
    values[:missing] = np.nan
    keys = {**RUBIN, "strategy": "mar", "ranks": True, "ranks_round_to": 1, "response": "value", "bounds": limits}
    said = problems(run(one_visit(values[:300], values[300:], baseline), **keys))
    assert ("imputes such a scale poorly" in said) == bool(end)
    assert not end or f"{np.mean(values[missing:] == 0):.0%} have the {end} value, which is 0." in said


def test_a_scales_step_is_found_despite_a_few_prorated_scores():
    rng = np.random.default_rng(0)
    assert usual_step(np.append(rng.integers(20, size=200) / 2, [3.3333, 7.1, np.nan])) == 0.5
    assert usual_step(np.repeat([0, 0.5, 1, 2], [970, 2, 20, 8])) == 1
    assert usual_step(rng.normal(size=200)) == 0


def test_strata_that_reverse_the_estimates_or_have_one_arm_are_warned_of():
    low, high = np.linspace(0, 1, 30), np.linspace(10, 11, 30)
    active, placebo = [*low + 2, *high[:6] + 2, *range(8)], [*low[:6], *high]
    site = [*"A" * 30, *"B" * 6, *"C" * 8, *"A" * 6, *"B" * 30]
    results = run(one_visit(active, placebo, SITE=site), response="value", strata=["SITE"], **LOCF)
    assert "points one way within the strata" in problems(results)
    assert "8 of 80 subjects are in strata that have only one of the two arms" in problems(results)


def test_a_shift_that_unequal_dropout_makes_is_warned_of():
    rng = np.random.default_rng(0)
    baseline = rng.normal(size=600)
    values = baseline - 2 + rng.normal(size=600)
    values[300:420] = np.nan
    results = run(one_visit(values[:300], values[300:], baseline), **RUBIN, ranks=True, better="lower")
    assert "of the Hodges–Lehmann shift of" in problems(results)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"missing_baseline": "mean"}, "would take changes from it"),
        ({"strata": ["COPY"]}, "No stratum has subjects of both"),
        ({"estimator": "conditional-mean"}, "With ranks the estimate is not linear"),
        ({"inference": ["jackknife"]}, "With ranks imputations must be drawn"),
        ({"estimator": "mmrm"}, "key ranks"),
        ({"ranks": False, "ranks_round_to": 1}, "It is for ranks"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, said):
    bds = to_bds(wide_trial()).assign(COPY=lambda rows: rows["TRT01P"])
    with pytest.raises(InputError, match=said):
        rtbmi.analyze(study(**{"ranks": True, **keys}), bds=bds)


def test_one_arm_is_refused():
    with pytest.raises(InputError, match="Ranks compare two arms"):
        run(to_bds(wide_trial(arms=("Placebo",))), ranks=True)
