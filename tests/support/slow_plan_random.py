"""Random small trials and random combinations of an analysis's keys, and the comparison with `slow_plan`."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import rtbmi
import slow_plan
import slow_plan_mmrm
from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.methods.inference.resamples import bootstrap_weights
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.plan import make_plan
from rtbmi.methods.subgroups import subgroup_plan
from rtbmi.sources.settings.study_file import load_study
from slow_plan_imputation import START, visit_dates, with_values
from trials import THREE, prepared, study, to_bds, visits_of, wide_trial

MMRM_INFERENCES = ("kenward-roger", "satterthwaite")
NUMBERS = ["estimate", "se", "df", "lower", "upper", "p_value"]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def some(rng, choices, at_least=0):
    return [choices[i] for i in sorted(rng.permutation(len(choices))[: rng.integers(at_least, len(choices) + 1)])]


def random_trial(rng, n=30):
    """Arms of unequal size. SEX predicts the baseline, and some subjects stop treatment but still attend."""
    arms, visits = pick(rng, ("Placebo", "Active"), THREE), pick(rng, 1, 2, 2, 3)
    wide = wide_trial(rng.integers(2**32), n + 3, arms, visits, dropout=0.08, gaps=pick(rng, 0, 0.06))
    wide = wide.drop(rng.choice(len(wide), 3 * len(arms), replace=False)).reset_index(drop=True)

    # Levels take turns among an arm's completers, so that every arm has a fair number of each.
    turn = wide.sample(frac=1, random_state=rng).groupby(["TRT01P", wide[f"Week {visits}"].isna()]).cumcount()
    turn = turn.sort_index().to_numpy()
    wide["SEX"] = np.array(["F", "M"])[turn % 2]
    wide["SITE"] = np.array(["North", "South", "West"])[turn % 3]
    wide["SMOKER"] = np.array(["N", "N", "Y", "N", "Y"])[turn % 5]
    wide.loc[wide["SEX"] == "M", ["BASE", *visits_of(wide)]] += 3

    stopped = (rng.random(len(wide)) < 0.15) | wide[f"Week {visits}"].isna()
    treated = np.where(stopped, rng.integers(0, visits, len(wide)), visits)
    wide["REASON"] = np.where(stopped, rng.choice(["Adverse Event", "Moved"], len(wide)), "COMPLETED")
    wide["TRTEDT"] = START + pd.to_timedelta(7 * treated + 1, "D")
    return wide


def random_contrast(rng, arms):
    weights = rng.integers(-4, 5, len(arms)) / 4
    weights[-1] -= weights.sum()
    return dict(zip(arms, weights.tolist(), strict=True)) if weights.any() else random_contrast(rng, arms)


def random_rule(rng, name, keys, imputing):
    of, threshold = pick(rng, ("value", 20.0), ("change", -1.0), ("percent-change", -5.0))
    rule = {"name": name, "of": of, "op": pick(rng, "<", "<=", ">", ">="), "threshold": threshold}
    rule |= {"adjusted": pick(rng, True, False), "missing": pick(rng, "non-responder", imputing)}
    if "events" in keys:
        rule["failures"] = some(rng, ["Adverse Event", "Moved"])
    return rule


def random_keys(rng, wide, inference):
    arms, visits = list(wide["TRT01P"].unique()), visits_of(wide)
    strategies = ["rtb", "rtb", "rtb", "mar", "bocf", "jr", "cr", "cir", "lmcf", "washout"]
    keys = {"inference": [inference], "seed": int(rng.integers(1000)), "alpha": pick(rng, 0.05, 0.1)}
    keys |= {"reference": pick(rng, "Placebo", "Placebo", arms[-1]), "strategy": pick(rng, *strategies)}
    keys |= pick(rng, {}, {"response": "percent-change"}, {"transform": "log"})
    keys |= {"covariates": some(rng, ["AGE"]), "factors": pick(rng, [], ["SITE"], ["SEX"], ["SMOKER"])}
    keys |= {"model": pick(rng, "per-arm", "per-arm", "common"), "subgroups": pick(rng, [], ["SEX"], ["SITE"])}
    keys |= pick(rng, {}, {"better": "lower"}, {"better": "lower", "margin": 0.1})

    if inference == "rubin":
        keys["imputations"] = int(rng.integers(6, 10))
        keys |= pick(rng, {}, {"interactions": True}, *({"variance": f"hc{kind}"} for kind in range(4)))
    else:
        keys["estimator"] = "conditional-mean"
        keys |= pick(rng, {}, {}, {"interactions": True})
    if inference == "bootstrap":
        keys["resamples"] = 12
    if keys["factors"] and not keys.get("interactions"):
        keys["lsmeans"] = pick(rng, "observed", "equal")

    if rng.random() < 0.5:
        keys["events"] = {"reason": "REASON", "strategies": {"Moved": pick(rng, *strategies)}}
        keys["events"] |= pick(rng, {}, {"date": "TRTEDT"}, {"date": "TRTEDT", "grace_days": 2, "after": "discard"})
    if keys["strategy"] == "rtb":
        keys["return_to"] = pick(rng, "pooled", "arm")

    keys["contrasts"] = {name: random_contrast(rng, arms) for name in some(rng, ["C1", "C2"])}
    if len(visits) > 1:
        keys["average"] = {name: some(rng, visits, at_least=2) for name in some(rng, ["A1", "A2"])}
    imputing = "impute" if inference == "rubin" else "non-responder"
    if rules := [random_rule(rng, name, keys, imputing) for name in some(rng, ["R1", "R2"])]:
        keys["responder"] = rules

    compared = [arm for arm in arms if arm != keys["reference"]]
    compared += [name for name, weights in keys["contrasts"].items() if weights[keys["reference"]] <= 0]
    if rng.random() < 0.6:
        unit = 0.1 if keys.get("transform") else 2
        keys["tipping"] = {pick(rng, *compared): [0, unit, unit]} | pick(rng, {}, {keys["reference"]: [-unit, 0, unit]})
    return keys


def as_mmrm(rng, keys):
    kept = ("inference", "alpha", "reference", "response", "transform", "covariates", "factors", "lsmeans")
    mmrm = {key: keys[key] for key in (*kept, "subgroups", "contrasts", "average") if key in keys}
    mmrm["mmrm"] = {"by_visit": some(rng, ["baseline", *keys["covariates"], *keys["factors"]])}
    if rng.random() < 0.3:
        mmrm["events"] = {"date": "TRTEDT", "after": "discard"}
    return mmrm | {"estimator": "mmrm"}


def random_plan(seed, inference, n=30):
    rng = np.random.default_rng(seed)
    wide = random_trial(rng, n)
    keys = random_keys(rng, wide, inference)
    return wide, as_mmrm(rng, keys) if inference in MMRM_INFERENCES else keys


def dated_bds(wide):
    bds = to_bds(wide)
    return bds.assign(ADT=bds["AVISIT"].map(dict(zip(visits_of(wide), visit_dates(wide), strict=True))))


def analyze(wide, keys):
    return rtbmi.analyze(study(visits_of(wide), **keys), bds=dated_bds(wide))


def imputed_trials(wide, keys, subgroup=None):
    """The product's own draws, which nothing else could repeat."""
    with_visits = {**keys, "visits": visits_of(wide)}
    method = load_study(study(**with_visits)).study.analysis[0].method
    plan = make_plan(prepared(dated_bds(wide), **with_visits).trial, method)
    if subgroup:
        plan = subgroup_plan(plan, next(term for term in plan.trial.subgroups if term.name == subgroup))
    drawn = plan.completed_data(complete_block(plan, fit_models(plan), range(method.drawn))).datasets()[:, :, 0]
    drawn = np.exp(drawn) if method.on_logs else drawn
    return [with_values(wide, keys, drawn[:, :, m]) for m in range(drawn.shape[-1])]


def bootstrap_resamples(wide, keys):
    """The subjects that the product draws."""
    arm = pd.factorize(wide["TRT01P"])[0]
    counts = bootstrap_weights(arm, keys["resamples"], generator(keys["seed"], Stream.RESAMPLES, 0))
    return [np.repeat(np.arange(len(wide)), times) for times in counts.T.astype(int)]


def slow_inference(wide, keys):
    if keys["inference"] == ["rubin"]:
        return slow_plan.Rubin(wide, keys, partial(imputed_trials, wide, keys))
    if keys["inference"] == ["bootstrap"]:
        return slow_plan.Bootstrap(wide, keys, bootstrap_resamples(wide, keys))
    return slow_plan.Jackknife(wide, keys)


def listed_cells(keys):
    grids = {name: grid[:2] for name, grid in keys["tipping"].items()}  # each has two points
    of_reference = grids.pop(keys["reference"], [0])
    cells = [(name, float(a), float(b)) for name, deltas in grids.items() for a, b in product(deltas, of_reference)]
    without_reference = [name for name, weights in keys["contrasts"].items() if not weights[keys["reference"]]]
    return [(name, a, b) for name, a, b in cells if not (b and name in without_reference)]


def side_by_side(ours, plain):
    names = plain.index.names
    ours = ours.assign(**{name: ours[name].astype(object).fillna("") for name in names}).set_index(names)
    return ours[NUMBERS].sort_index(), plain[NUMBERS].sort_index()


def at_tipping_points(points, inference, completed):
    """A limit of the interval should be on the margin, or on 0. Its distance from there in SEs, beside zeros."""
    own = points["shifted"] == points["arm"]
    deltas = points["delta"].where(own, points["other_delta"]), points["other_delta"].where(own, points["delta"])
    at = slow_plan.tipping_cells(inference, completed, list(zip(points["arm"], *deltas, strict=True)))
    distance = at[["lower", "upper"]].sub(inference.keys.get("margin", 0)).abs().min(axis=1) / at["se"]
    return distance.to_frame("distance"), 0 * distance.to_frame("distance")


def both_versions(wide, keys):
    """Pairs of tables that should agree, by name: the product's and the slow version's."""
    found, pairs = analyze(wide, keys), {}
    if keys.get("estimator") == "mmrm":
        results = slow_plan_mmrm.results(wide, keys)
        subgroup_results = partial(slow_plan_mmrm.subgroup_results, wide, keys)
    else:
        inference = slow_inference(wide, keys)
        completed = inference.completed()
        results = slow_plan.results(inference, completed)
        subgroup_results = partial(slow_plan.subgroup_results, inference)

    pairs["results"] = side_by_side(found.table, results)
    for name in keys["subgroups"]:
        rows = found.subgroups[found.subgroups["subgroup"] == name]
        pairs[f"subgroup {name}"] = side_by_side(rows, subgroup_results(name))
    if "tipping" in keys:
        cells = slow_plan.tipping_cells(inference, completed, listed_cells(keys))
        pairs["tipping"] = side_by_side(found.tipping, cells)
    if len(points := found.tipping_points.dropna(subset="delta")):
        pairs["tipping points"] = at_tipping_points(points, inference, completed)
    return pairs
