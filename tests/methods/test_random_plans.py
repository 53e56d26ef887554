"""Random combinations of an analysis's keys, on random trials: against a plain slow version, and against themselves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import rtbmi
from slow_plan_random import NUMBERS, analyze, both_versions, dated_bds, random_plan
from trials import study, visits_of

pytestmark = pytest.mark.slow

TOLERANCE = 2e-6  # EM and the logistic fit stop short of their maxima. Rows that need neither agree to 1e-12
LOGISTIC = "odds-ratio|adjusted"
ROW = ["visit", "quantity", "arm", "responder", "level", "delta_arm", "delta_reference"]


def plans(**seeds):
    return [(inference.replace("_", "-"), seed) for inference, some in seeds.items() for seed in some]


AGAINST_SLOW = plans(
    rubin=range(14), bootstrap=range(14, 20), jackknife=[20], kenward_roger=range(21, 24), satterthwaite=range(24, 26)
)
AGAINST_ITSELF = plans(rubin=range(4), bootstrap=range(4, 6), jackknife=range(6, 8), kenward_roger=range(8, 10))


@pytest.mark.parametrize(("inference", "seed"), AGAINST_SLOW)
def test_against_the_slow_version(inference, seed):
    wide, keys = random_plan(seed, inference)
    for name, (ours, plain) in both_versions(wide, keys).items():
        assert list(ours.index) == list(plain.index), (name, keys)
        if name == "results":  # statsmodels gives up where a factor's level has no responder, or only responders
            separated = plain["se"].isna() & plain.index.get_level_values("quantity").str.match(LOGISTIC)
            ours, plain = ours[~separated], plain[~separated]
        np.testing.assert_allclose(ours.astype(float), plain, TOLERANCE, TOLERANCE, err_msg=f"{name}, {keys}")


def all_rows(results):
    """The estimates, subgroups and tipping cells in one table, indexed by what each row is of."""
    tables = [table for table in (results.table, results.subgroups, results.tipping) if len(table)]
    rows = pd.concat([table.astype(dict.fromkeys(NUMBERS, float)).reindex(columns=ROW + NUMBERS) for table in tables])
    return rows.set_index([rows[name].astype(object).fillna("").astype(str) for name in ROW])[NUMBERS].sort_index()


@cache
def analysed(inference, seed):
    wide, keys = random_plan(seed, inference)
    keys = {**keys, "subgroups": keys["subgroups"] or ["SEX"]}
    return wide, keys, all_rows(analyze(wide, keys))


def assert_same(after, before):
    assert list(after.index) == list(before.index)
    np.testing.assert_allclose(after, before, TOLERANCE, TOLERANCE)


def renamed(item, names):
    if isinstance(item, dict):
        return {renamed(key, names): renamed(value, names) for key, value in item.items()}
    return [renamed(each, names) for each in item] if isinstance(item, list) else names.get(item, item)


@pytest.mark.parametrize(("inference", "seed"), AGAINST_ITSELF)
def test_row_order_and_names_change_nothing(inference, seed):
    wide, keys, before = analysed(inference, seed)
    names = {"Placebo": "Aaa", "Active": "Zzz", "High": "Zz", "Low": "Mm", "F": "z", "North": "y", "West": "a"}
    shuffled = dated_bds(wide.replace(names)).sample(frac=1, random_state=seed)
    after = all_rows(rtbmi.analyze(study(visits_of(wide), **renamed(keys, names)), bds=shuffled))
    assert_same(after, before.rename(names).sort_index())


@pytest.mark.parametrize(("inference", "seed"), AGAINST_ITSELF)
def test_units_change_only_the_units(inference, seed):
    (wide, keys, before), unit = analysed(inference, seed), 1000
    wide = wide.assign(AGE=2000 + 12 * wide["AGE"], **{name: unit * wide[name] for name in ["BASE", *visits_of(wide)]})
    keys = {key: value for key, value in keys.items() if key not in ("tipping", "margin")}
    if "responder" in keys:
        keys["responder"] = [
            rule if rule["of"] == "percent-change" else {**rule, "threshold": unit * rule["threshold"]}
            for rule in keys["responder"]
        ]
    if "worst_value" in keys:
        keys["worst_value"] *= unit

    after = all_rows(analyze(wide, keys))
    if "response" not in keys and "transform" not in keys:
        of_means = after.index.isin(["lsmean", "difference", "contrast"], level="quantity")
        after.loc[of_means, ["estimate", "se", "lower", "upper"]] /= unit
    assert_same(after, before[before.index.get_level_values("delta_arm") == ""])


@pytest.mark.parametrize(("inference", "seed"), AGAINST_ITSELF)
def test_asking_for_more_changes_no_other_row(inference, seed):
    wide, keys, before = analysed(inference, seed)
    weights = {keys["reference"]: -2, next(arm for arm in wide["TRT01P"] if arm != keys["reference"]): 2}
    more = {**keys, "contrasts": {"More": weights, **keys["contrasts"]}, "subgroups": ["SMOKER", *keys["subgroups"]]}
    if "average" in keys:
        more["average"] = {"More": visits_of(wide), **keys["average"]}
    if "responder" in keys:
        more["responder"] = [{**keys["responder"][0], "name": "More", "op": ">", "threshold": 0}, *keys["responder"]]

    results = analyze(wide, more)
    assert set(results.subgroups["subgroup"]) == set(more["subgroups"])
    after = all_rows(replace(results, subgroups=results.subgroups.query("subgroup != 'SMOKER'")))
    is_new = (after.index.to_frame() == "More").any(axis=1)
    assert is_new.any()
    assert_same(after[~is_new], before)
