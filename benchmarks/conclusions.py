"""Ordinary trials that can get a false conclusion, with and without the remedy, as docs/validation.md has them.

    python benchmarks/conclusions.py [TRIALS] [TABLE ...]

Monte Carlo errors are in brackets. A table that runs the whole product, from data frames on, has a fifth as many.
"""

from itertools import product
from zlib import crc32

import numpy as np
from scipy.special import ndtri
from worlds import MEAN, SD, World, as_adam, as_trial, draw, percent, plan_of, print_tables, repeated, study

import rtbmi
from rtbmi.methods.estimators.responder.settings import rules_of
from rtbmi.methods.graph import run_analysis
from rtbmi.methods.simulation.outcomes import analyse_by_level, analyse_trial
from rtbmi.methods.subgroups import subgroup_plan

TRIALS = 1500
NOBODY_STOPS, UNEQUAL = (0, 0), (0.3, 0.1)
EVENTS = {"reason": "DCTREAS", "date": "TRTEDT", "grace_days": 7}


def mean_and_error(values):
    return f"{np.mean(values):.2f} ({np.std(values) / np.sqrt(len(values)):.2f})"


# Responders.


def one_sided(plan):
    """For the plain and the adjusted difference, whether the interval lies below 0, and whether above."""
    outcome = analyse_trial(plan)
    names = [quantity.measure.name for quantity in plan.quantities]
    rows = [names.index("risk-difference"), names.index("adjusted-risk-difference")]
    centre, half_width = outcome.centre[-1, rows], outcome.half_width[-1, rows]  # the last inference is primary
    return np.column_stack([centre < -half_width, centre > half_width]).ravel()


def responders(trials, rate, sizes):
    """The worse direction's error: with complete data, and under a return to baseline at two correlations."""
    rule = {"op": "<", "threshold": MEAN + SD * ndtri(rate), "adjusted": True}
    complete = World(sizes, stopping=NOBODY_STOPS)
    found = [repeated(one_sided, complete, 2 * trials, responder=rule, inference=["rubin"], imputations=2)]
    for rho in (0.6, 0.97):  # logistic fits to rare responders are slow
        found.append(repeated(one_sided, World(sizes, correlation=rho), trials // 2, responder=rule, resamples=50))
    cells = [" / ".join(percent(max(pair.T, key=np.mean)) for pair in np.hsplit(each, 2)) for each in found]
    return [f"{rate:.0%}", "{}:{}".format(*sizes), *cells]


# Subgroups.


def shows_interaction(plan):
    (column,) = plan.trial.subgroups
    return analyse_by_level(plan, column, column).interaction_p[0] <= 0.05


SUBGROUPS = {
    "Halves of the baseline, against placebo": (World((300, 300), correlation=0.5, stopping=UNEQUAL), "HALF"),
    "The same, with 100 subjects an arm": (World(correlation=0.5, stopping=UNEQUAL), "HALF"),
    "Sex, against placebo": (World((300, 300), correlation=0.5, stopping=UNEQUAL, sex_shift=1), "SEX"),
    # Men gain more from either drug, by amounts that are equal once dropouts have lost them.
    "Sex, against an active drug": (
        World((300, 300), (-1, -1), correlation=0.5, stopping=UNEQUAL, selection=0, sex_effects=(-0.9, -0.7)),
        "SEX",
    ),
}


def interactions(trials, name):
    world, column = SUBGROUPS[name]
    keys = {"subgroups": [column], "inference": ["bootstrap"]}
    rules = ("level", "reference")
    return [
        name,
        *(percent(repeated(shows_interaction, world, trials, subgroup_return=rule, **keys)) for rule in rules),
    ]


# Trials whose difference has a known true value.


def error_and_coverage(plan, true):
    outcome = analyse_trial(plan)
    error = outcome.estimate[-1] - true
    return error, abs(error) <= outcome.half_width[0, -1]


def percent_change(trials, strategy, selection, transform):
    """The true value is the plain mean in a very large trial, in which subjects who stop lose the effect or keep it."""
    world = World((200, 200), (0, -1.2), selection=selection, sd_of_logs=0.5)
    huge = draw(world, np.random.default_rng(1), times=10_000)
    values = (huge.off_treatment if strategy == "rtb" else huge.on_treatment)[:, -1]
    change = 100 * (values / huge.baseline - 1)
    true = change[huge.arm == 1].mean() - change[huge.arm == 0].mean()
    inference = ["bootstrap" if strategy == "rtb" else "rubin"]
    keys = {"strategy": strategy, "transform": transform, "response": "percent-change", "inference": inference}
    error, covers = repeated(lambda plan: error_and_coverage(plan, true), world, trials, **keys).T
    return [
        strategy,
        "Of high values" if selection else "At random",
        transform,
        f"{true:.1f}",
        mean_and_error(error),
        percent(covers),
    ]


# Keys in combination. Each has the estimate's quantity, and then any average or level that it is of.

THREE, BOTH = (100, 100, 100), {"Both": {"Drug": 0.5, "High": 0.5, "Placebo": -1}}
PAIN, BINARY = World((300, 300), (0, -0.8), step=0.5), World((200, 200), (0, -0.5), is_binary=True)
MAR = {"strategy": "mar", "inference": ["rubin"]}
COMBINED = {
    "Strata, gaps, pooled doses and an average of visits, at ρ = 0.9": (
        World(THREE, (0, -0.2, -0.4), correlation=0.9, strata=4, gaps=0.05),
        {"contrasts": BOTH, "average": {"Late": ["Week 8", "Week 12"]}, "inference": ["bootstrap"]},
        ("contrast", "Late"),
    ),
    "Jump to reference on logs, as a percent change, at 1:2": (
        World((80, 160), (0, -0.8), sd_of_logs=0.5),
        {"strategy": "jr", "transform": "log", "response": "percent-change", "inference": ["bootstrap"]},
        ("difference", ""),
    ),
    "Retrieved dropouts within a subgroup, with a robust variance": (
        World((200, 200), (0, -1), retrieved=0.5, selection=0, sex_effects=(0, -0.5)),
        {
            "strategy": "retrieved-dropout",
            "events": {},
            "subgroups": ["SEX"],
            "variance": "hc3",
            "inference": ["rubin"],
        },
        ("difference", "M"),
    ),
    "Percent change in the upper half of the baseline, with unequal dropout": (
        World((200, 200), (0, -0.5), stopping=UNEQUAL),
        {"response": "percent-change", "subgroups": ["HALF"], "inference": ["bootstrap"]},
        ("difference", "High"),
    ),
    'Two pooled studies with one dose each, and `return_to = "arm"`': (
        World(THREE, sex_shift=1.5, men=(0.5, 0, 1), stopping=(0.3, 0.3, 0.3)),
        {"return_to": "arm", "factors": ["SEX"], "inference": ["bootstrap"]},
        ("difference", ""),
    ),
    "Responders on a scale of whole points, two to an SD: a fall of 3 or more": (
        PAIN,
        {**MAR, "responder": {"of": "change", "op": "<=", "threshold": -3}},
        ("proportion", ""),
    ),
    "The same, with `round_to = 1`": (
        PAIN,
        {**MAR, "responder": {"of": "change", "op": "<=", "threshold": -3, "round_to": 1}},
        ("proportion", ""),
    ),
    "An outcome of 0 or 1, by the rule that its warning gives": (
        BINARY,
        {**MAR, "responder": {"op": ">", "threshold": 0.5}},
        ("risk-difference", ""),
    ),
}


def true_value(world, plan, quantity):
    """From the plain means of a very large trial, in which subjects who stop keep the effect only under MAR."""
    huge, method = draw(world, np.random.default_rng(1), times=5000), plan.method
    values = huge.on_treatment if method.strategy == "mar" else huge.off_treatment
    change = values - huge.baseline[:, None]
    responses = 100 * change / huge.baseline[:, None] if method.response == "percent-change" else change
    response = responses[:, 1:].mean(axis=1) if quantity.average else responses[:, -1]
    for rule in rules_of(method):
        measured = response if rule.of == "change" else values[:, -1]
        response = measured <= rule.threshold if rule.op == "<=" else measured > rule.threshold
    counts = {"": True, "M": huge.is_male, "High": huge.halves}[quantity.level]
    means = np.array([response[counts & (huge.arm == arm)].mean() for arm in range(len(world.sizes))])
    return plan.arm_weights[plan.quantities.index(quantity)] @ means


def combined(trials, name):
    world, keys, (measure, within) = COMBINED[name]
    keys = {**keys, "first_visit": 1 if "average" in keys else None}
    example = plan_of(as_trial(draw(world, np.random.default_rng(0)), events="events" in keys), 0, **keys)
    if example.trial.subgroups:
        example = subgroup_plan(example, *example.trial.subgroups)
    *_, q = (
        q
        for q, each in enumerate(example.quantities)
        if (each.measure.name, each.average + each.level) == (measure, within)
    )
    true = true_value(world, example, example.quantities[q])

    def error_and_coverage(plan):
        columns = plan.trial.subgroups
        outcome = analyse_by_level(plan, *columns, *columns) if columns else analyse_trial(plan)
        return outcome.estimate[q] - true, abs(outcome.centre[0, q] - true) <= outcome.half_width[0, q]

    error, covers = repeated(error_and_coverage, world, trials, stratified=bool(world.strata), **keys).T
    return [name, measure, mean_and_error(error / error.std()), percent(covers)]


# Conclusions that should be rare, and whether a warning goes with them.


def concluded(plan):
    """The conclusion at the endpoint is other than the true one; and that with no caution beside it."""
    result = run_analysis(plan)
    rows = result.table[result.table["primary"] & (result.table["quantity"] == "difference")]
    is_false = rows["conclusion"].iloc[-1] not in ("not significant", "non-inferiority not shown")
    return is_false, is_false and not any(finding.caution for finding in result.findings)


def donors(fallback_in):
    events = {"fewest_retrieved": 10, "fallback": "washout", "fallback_in": fallback_in}
    return {"strategy": "retrieved-dropout", "events": events, "inference": ["rubin"]}


TWO_ACTIVE = World((250, 250), (-1.5, -1.5), stopping=(0.18, 0.18), retrieved=0.2)
WORSE = World((400, 400), (-1, -0.7), stopping=(0.2, 0.2))
INERT = World((300, 300), drift=-0.5, stopping=UNEQUAL)
AT_MARGIN, QUICK = {"better": "lower", "margin": 3}, {"inference": ["bootstrap"], "resamples": 200}
FALSE = {
    'Two equal active arms: `fallback_in = "each-arm"`': (TWO_ACTIVE, donors("each-arm")),
    'The same: `"all-arms"`': (TWO_ACTIVE, donors("all-arms")),
    "Worse by the margin: `rtb`": (WORSE, {**AT_MARGIN, **QUICK}),
    "The same, with `delta`": (WORSE, {**AT_MARGIN, **QUICK, "delta": {"Drug": 3}}),
    "The same, with `jr` and `delta`": (WORSE, {**AT_MARGIN, **QUICK, "strategy": "jr", "delta": {"Drug": 3}}),
    "An inert drug, and unequal dropout: `rtb`": (INERT, QUICK),
    "The same: `jr`": (INERT, {**QUICK, "strategy": "jr"}),
}


def false_conclusions(trials, name):
    world, keys = FALSE[name]
    return [name, *map(percent, repeated(concluded, world, trials, first_visit=0, **keys).T)]


# The whole product.


def analysed(world, trials, share_not_due=0.0, **keys):
    rng = np.random.default_rng(crc32(repr((world, share_not_due)).encode()))
    for seed in range(trials // 5):
        drawn = draw(world, rng)
        modest = {"seed": seed, "imputations": 20, "resamples": 200, "return_to": "pooled"}  # so that none is refused
        yield rtbmi.analyze(study(**modest | keys), *as_adam(drawn, rng, share_not_due), progress=False)


def interim(trials, share, choice, stopping):
    """The truth is the final analysis's: the effect, times the share who stay on treatment."""
    world = World((200, 200), (0, -1.5), stopping=(stopping, stopping))
    huge = draw(world, np.random.default_rng(1), times=5000)
    true = -1.5 * SD * (~huge.stopped[huge.arm == 1]).mean()
    keys = {"events": EVENTS, "not_yet_due": choice, "estimator": "conditional-mean", "resamples": 20}
    trials *= 5 if choice == "exclude" else 1  # its bias must be told from none
    estimates = [results.table["estimate"].iloc[-1] for results in analysed(world, trials, share, **keys)]
    return [f"{share:.0%}", choice, f"{stopping:.0%}", f"{true:.2f}", mean_and_error(np.array(estimates) - true)]


RULE = {"of": "change", "op": "<=", "threshold": -8, "adjusted": True}
ORDINARY = {
    "100 an arm, and the defaults": (World(effects=(0, -0.5), gaps=0.03), {}),
    "The same, and placebo improves by half an SD": (World(effects=(0, -0.45), drift=-0.5), {}),
    "No effect, 50 an arm": (World((50, 50), drift=-0.3), {}),
    "20 an arm": (World((20, 20), (0, -0.9)), {}),
    "Three arms, with responders and two subgroups": (
        World((100, 100, 100), (0, -0.3, -0.6), drift=-0.3, sex_shift=0.8),
        {"responder": RULE, "subgroups": ["SEX", "HALF"], "factors": ["SEX"], "resamples": 150},
    ),
    "Percent change at ρ = 0.97, in strata": (
        World((150, 150), (0, -0.2), correlation=0.97, strata=2, sd_of_logs=0.18),
        {"response": "percent-change", "strata": ["BLOCKGR"]},
    ),
    "1:2, under MAR, with some seen off treatment": (World((75, 150), (0, -0.5), retrieved=0.4), {"strategy": "mar"}),
}


def warnings(trials, name):
    world, keys = ORDINARY[name]
    warned = []
    for results in analysed(world, trials, better="lower", events=EVENTS, **keys):
        warned.append(any(finding.severity == "warning" for finding in results.findings))
    return [name, percent(warned)]


TABLES = {
    "responders": (
        ["Rate", "Subjects", "Complete data", "Returned, ρ = 0.6", "Returned, ρ = 0.97"],
        responders,
        product((0.02, 0.05, 0.2, 0.5, 0.98), ((100, 100), (50, 150))),
    ),
    "interactions": (["Subgroup", "level", "reference"], interactions, product(SUBGROUPS)),
    "percent": (
        ["Strategy", "Dropout", "Transform", "True", "Bias", "Coverage"],
        percent_change,
        product(("rtb", "mar"), (0, 0.6), ("none", "log")),
    ),
    "combined": (["Trial", "Quantity", "Bias, in SEs", "Coverage"], combined, product(COMBINED)),
    "false": (["Trial", "False conclusions", "With no caution"], false_conclusions, product(FALSE)),
    "interim": (
        ["Not yet due", "Choice", "Stopping", "True", "Bias"],
        interim,
        [
            (share, *choice)
            for share in (0.25, 0.5)
            for choice in (("ignore", 0.2), ("exclude", 0.2), ("mar", 0), ("mar", 0.2))
        ],
    ),
    "warnings": (["Trial", "With any warning"], warnings, product(ORDINARY)),
}

if __name__ == "__main__":
    print_tables(TABLES, TRIALS)
