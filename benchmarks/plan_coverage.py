"""Coverage and error rates of the estimates and tests that an analysis plan asks for, as docs/validation.md has them.

    python benchmarks/plan_coverage.py [TRIALS] [CASE ...]

The trials are made here, not by the product's simulator. So are the true values: each is a plain mean in complete data,
with every value that a strategy defines filled in from the true parameters.
"""

import sys
import time
from dataclasses import dataclass, field
from zlib import crc32

import numpy as np
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit
from worlds import percent

from rtbmi.methods.estimators.responder.settings import rules_of
from rtbmi.methods.inference.inferences import primary_inference
from rtbmi.methods.multiplicity.hypotheses import Evidence, decide
from rtbmi.methods.numerics.batches import one_blas_thread
from rtbmi.methods.plan import quantities_in
from rtbmi.methods.simulation.outcomes import analyse_by_level, analyse_trial
from rtbmi.methods.simulation.scenario import endpoint_plan
from rtbmi.methods.trial import SubjectEvents, Term, Trial
from rtbmi.schemas.design import Candidate
from rtbmi.schemas.study import Testing
from rtbmi.schemas.study.versions import LATEST, as_of_version

ARMS, VISITS, LEVELS = ("Placebo", "Low", "High"), ("1", "2", "3"), ("A", "B", "C")
SHARES, SHIFTS = np.array([0.4, 0.3, 0.3]), np.array([-0.75, 0.0, 1.0])  # of the levels; the shifts average 0
TRIALS, HUGE = 1000, 5000  # the complete data have HUGE times a trial's subjects
MEAN, SD, WORST = 100, 12, 140


@dataclass(frozen=True)
class World:
    """How trials arise. Values are in SDs here, and are recorded as MEAN + SD × value."""

    sizes: tuple = (100, 100, 100)
    effects: tuple = (0, -0.3, -0.6)  # at the endpoint; they grow steadily
    correlations: tuple = (0.6, 0.6, 0.6)
    spreads: tuple = (1, 1, 1)  # the SD after baseline
    log_normal: bool = False
    has_levels: bool = False  # a column shifts the baseline and every value
    leaving: float = -2.4  # the log odds of dropping out before each visit, after an average value
    gaps: float = 0.0  # the share of earlier values that are missed
    deaths: float = 0.0  # the chance before each visit
    after_dropout: str = "mar"  # what the estimand takes dropouts' values to be


@dataclass(frozen=True)
class Drawn:
    trial: Trial
    complete: np.ndarray  # (n, K) the values that the estimand is about
    level: np.ndarray


def draw(world, rng, times=1):
    """About a quarter drop out by the last visit, more often after a value that is high for their level."""
    arm = np.repeat(range(3), times * np.array(world.sizes))
    n, rho = len(arm), np.array(world.correlations)[arm, None]
    z = np.sqrt(rho) * rng.standard_normal((n, 1)) + np.sqrt(1 - rho) * rng.standard_normal((n, 4))
    z[:, 1:] *= np.array(world.spreads)[arm, None]
    effect = np.array(world.effects)[arm, None] * np.arange(4) / 3
    level = rng.choice(3, n, p=SHARES)
    values = z + effect + world.has_levels * SHIFTS[level, None]
    x, y = values[:, 0], values[:, 1:]

    leaves, dies = (
        rng.random((n, 3)) < expit(world.leaving + 0.6 * (z + effect)[:, :-1]),
        rng.random((n, 3)) < world.deaths,
    )
    stopped, visit_of_end = np.logical_or.accumulate(leaves | dies, axis=1), (leaves | dies).argmax(axis=1)
    died = dies[np.arange(n), visit_of_end]
    is_seen = ~stopped
    if world.gaps:  # only before a later value, or they would be dropouts
        is_seen[:, :-1] &= stopped[:, -1:] | (rng.random((n, 2)) >= world.gaps)
    if world.after_dropout == "no effect":  # a return to baseline, and a jump to placebo, whose mean stays there
        y = y - stopped * effect[:, 1:]
    elif world.after_dropout == "retrieved":  # half of the last value on treatment stays, and half of them are seen
        off_treatment = 0.2 * x + 0.5 * values[np.arange(n), visit_of_end] + 0.7 * rng.standard_normal(n)
        y[:, -1] = np.where(stopped[:, -1], off_treatment, y[:, -1])
        is_seen[:, -1] |= rng.random(n) < 0.5

    x, y = (np.exp(4 + 0.5 * each) if world.log_normal else MEAN + SD * each for each in (x, y))
    reason = np.where(died, "DEATH", np.where(stopped[:, -1], "STOPPED", ""))
    events = SubjectEvents(reason, stopped & is_seen, (stopped & is_seen)[:, -1], due_after=stopped)
    columns = (Term("LEVEL", level.astype(float), LEVELS),)
    trial = Trial(
        (), ARMS, 0, (0, 1, 2), VISITS, arm, x, np.where(is_seen, y, np.nan), events=events, subgroups=columns
    )
    return Drawn(trial, np.where(stopped & died[:, None], WORST, y), level)


def true_value(huge, analysis, quantity):
    """The arms are randomised, so their plain means are what any adjusted ones aim at."""
    trial = huge.trial
    x, y = trial.baseline[:, None], huge.complete
    responses = np.log(y / x) if analysis.on_logs else y - x
    if analysis.response == "percent-change":
        responses = 100 * responses / x
    visits = [VISITS.index(visit) for visit in analysis.average.get(quantity.average, [VISITS[quantity.visit]])]
    response = responses[:, visits].mean(axis=1)
    if quantity.variable:
        (rule,) = rules_of(analysis)
        response = (response <= rule.threshold) & ~(np.isnan(trial.outcome[:, -1]) & (rule.missing == "non-responder"))
    if quantity.measure.name == "odds-ratio":  # which is given the baseline, and so is no plain mean
        terms = np.column_stack([np.ones(len(x)), trial.arm == 1, trial.arm == 2, x])
        return Logit(response.astype(float), terms).fit(disp=False).params[quantity.arm]

    counts = huge.level == LEVELS.index(quantity.level) if quantity.level else True
    means = {name: response[counts & (trial.arm == a)].mean() for a, name in enumerate(ARMS)}
    if quantity.contrast:
        return sum(weight * means[name] for name, weight in analysis.contrasts[quantity.contrast].items())
    return means[ARMS[quantity.arm]] - quantity.measure.compares_arms * means["Placebo"]


@dataclass(frozen=True)
class Case:
    world: World
    keys: dict
    rows: list  # each a quantity, of the high dose or the contrast, and then any average or level
    share_of_trials: float = 1.0
    others: list = field(default_factory=list)  # inferences to show beside the default primary one


PLAIN, RETURNED = World(), World(after_dropout="no effect")
UNEQUAL = World(sizes=(150, 100, 75), correlations=(0.7, 0.5, 0.3), spreads=(1, 1.2, 1.5))
MAR, MMRM = {"strategy": "mar"}, {"estimator": "mmrm"}
POOLED = {"contrasts": {"Both": {"Low": 0.5, "High": 0.5, "Placebo": -1}}, "average": {"Late": ["2", "3"]}}
RULE = {"name": "Fell", "of": "change", "op": "<=", "threshold": -6}
ADJUSTED = {"responder": [{**RULE, "adjusted": True}]}
OF_RESPONDERS = ["proportion", "risk-difference", "odds-ratio", "adjusted-risk-difference"]
DEATHS = {**MAR, "better": "lower", "events": {"strategies": {"DEATH": "worst"}}}
BY_LEVEL, IN_LEVELS = {"subgroups": ["LEVEL"]}, ["difference A", "difference C", "interaction"]
DIFFERENCE, SUMS = ["difference"], ["contrast", "difference Late"]

CASES = {
    "percent": Case(RETURNED, {"response": "percent-change"}, ["lsmean", "difference"]),
    "percent-mar": Case(PLAIN, {**MAR, "response": "percent-change"}, DIFFERENCE),
    "log": Case(
        World(log_normal=True, after_dropout="no effect"), {"transform": "log"}, ["ratio-to-baseline", "ratio"]
    ),
    "sums": Case(RETURNED, POOLED, SUMS),
    "sums-mar": Case(PLAIN, {**MAR, **POOLED}, SUMS),
    **{name: Case(UNEQUAL, {**MAR, "variance": name}, DIFFERENCE) for name in ("model", "hc0", "hc1", "hc2", "hc3")},
    "interactions": Case(UNEQUAL, {**MAR, "interactions": True}, DIFFERENCE),
    "responders": Case(RETURNED, ADJUSTED, OF_RESPONDERS),
    "responders-null": Case(World(effects=(0, 0, 0)), ADJUSTED, OF_RESPONDERS),
    "responders-gaps": Case(World(gaps=0.1, after_dropout="no effect"), ADJUSTED, OF_RESPONDERS),
    "responders-half-missing": Case(World(leaving=-1.3, after_dropout="no effect"), ADJUSTED, OF_RESPONDERS),
    "rtb-variance": Case(RETURNED, {"strategy": "rtb-variance"}, DIFFERENCE),
    "adjusted-mar": Case(
        PLAIN,
        {**MAR, **ADJUSTED, "contrasts": POOLED["contrasts"]},
        ["adjusted-proportion", "adjusted-risk-difference", "risk-contrast", "adjusted-risk-contrast"],
    ),
    "non-responder": Case(PLAIN, {**MAR, "responder": [{**RULE, "missing": "non-responder"}]}, ["risk-difference"]),
    "subgroups": Case(
        World(has_levels=True, after_dropout="no effect"),
        {**BY_LEVEL, "resamples": 1000},  # a joint test needs more than an interval does
        ["lsmean C", *IN_LEVELS],
        share_of_trials=2,
        others=["jackknife", "rubin"],
    ),
    "small-subgroups": Case(
        World(sizes=(50, 50, 50), has_levels=True, after_dropout="no effect"),
        {**BY_LEVEL, "resamples": 1000},
        IN_LEVELS,
    ),
    "subgroups-mar": Case(World(has_levels=True), {**MAR, **BY_LEVEL}, IN_LEVELS),
    "subgroups-mmrm": Case(World(has_levels=True), {**MMRM, **BY_LEVEL}, IN_LEVELS),
    "mmrm": Case(PLAIN, {**MMRM, **POOLED}, [*DIFFERENCE, *SUMS], others=["satterthwaite", "sandwich"]),
    "mmrm-percent": Case(PLAIN, {**MMRM, "response": "percent-change"}, ["lsmean", "difference"]),
    "worst": Case(World(deaths=0.01), {**DEATHS, "worst_value": WORST}, DIFFERENCE),
    # Each arm loses as many to death, so the worst value cancels from the true difference, whatever it is.
    "worst-observed": Case(World(effects=(0, 0, 0), deaths=0.01), DEATHS, DIFFERENCE),
    "last-on-treatment": Case(
        World(after_dropout="retrieved"),
        {"strategy": "retrieved-dropout", "events": {"last_on_treatment": True}},
        DIFFERENCE,
    ),
    "borrow": Case(RETURNED, {"strategy": "jr", "borrow_from": "Placebo"}, DIFFERENCE, others=["bootstrap"]),
}


def plan_of(trial, keys, seed=0):
    """The latest version's defaults, but for 20 imputations and, unless the keys say more, 200 resamples."""
    modest = {} if keys.get("estimator") == "mmrm" else {"imputations": 20, "resamples": 200, "seed": seed}
    analysis = as_of_version(Candidate(id="a", **(modest | keys)), LATEST)
    if analysis.borrow_from:  # the comparator is then the low dose
        trial = Trial(**{**vars(trial), "reference": 1})
    return endpoint_plan(trial, analysis, first_visit=1 if analysis.average else None)


def named(quantities, row):
    name, _, within = row.partition(" ")
    return next(
        q
        for q, each in enumerate(quantities)
        if (each.measure.name, each.average + each.level, each.visit) == (name, within, 2) and each.arm in (2, None)
    )


def coverage(name, trials):
    case, rng = CASES[name], np.random.default_rng(crc32(name.encode()))
    example = plan_of(draw(case.world, rng).trial, case.keys)
    analysis, columns = example.method, example.trial.subgroups
    inferences = [primary_inference(example, analysis.inference), *case.others]
    quantities = quantities_in(example.trial, analysis, 0, columns[0]) if columns else example.quantities

    outcomes = []
    for seed in range(round(trials * case.share_of_trials)):
        plan = plan_of(draw(case.world, rng).trial, {**case.keys, "inference": inferences}, seed)
        outcomes.append(analyse_by_level(plan, *plan.trial.subgroups, *columns) if columns else analyse_trial(plan))

    huge = draw(case.world, rng, HUGE)
    for row in case.rows:
        for i, inference in enumerate(inferences):
            if row == "interaction":
                p_values = np.array([each.interaction_p[i] for each in outcomes])
                p_values = p_values[np.isfinite(p_values)]
                yield f"| {name} | {row} | {inference} | {len(p_values)} | | | {percent(p_values <= 0.05)} rejected |"
                continue
            q = named(quantities, row)
            true = true_value(huge, analysis, quantities[q])
            if analysis.borrow_from:
                true -= true_value(huge, analysis, quantities[q]._replace(arm=1))
            found = np.array([(each.estimate[q], each.centre[i, q], each.half_width[i, q]) for each in outcomes])
            estimate, centre, half_width = found[np.isfinite(found).all(axis=1)].T
            error = estimate - true
            bias = f"{error.mean():.3f} ({error.std() / np.sqrt(len(error)):.3f})"
            covered = percent(np.abs(centre - true) <= half_width)
            yield f"| {name} | {row} | {inference} | {len(error)} | {true:.3f} | {bias} | {covered} |"


def graph(name, trials):
    """Each dose has half of α for its return to baseline, then passes it to its MMRM, and then to the other dose."""
    hypotheses = [
        {"name": "Low", "analysis": "rtb", "weight": 0.5, "to": {"Low, MMRM": 1}},
        {"name": "High", "analysis": "rtb", "weight": 0.5, "to": {"High, MMRM": 1}},
        {"name": "Low, MMRM", "analysis": "mmrm", "to": {"High": 1}},
        {"name": "High, MMRM", "analysis": "mmrm", "to": {"Low": 1}},
    ]
    testing, rng = Testing(procedure="graph", hypotheses=hypotheses), np.random.default_rng(crc32(name.encode()))
    for nulls, effects, are_true in (("all four", (0, 0, 0), [0, 1, 2, 3]), ("the low dose's", (0, 0, -1), [0, 2])):
        errors = []
        for seed in range(trials):
            trial = draw(World(effects=effects), rng).trial
            p_values = [p for keys in ({}, MMRM) for p in analyse_trial(plan_of(trial, keys, seed)).p_value[-2:]]
            errors.append(decide(testing, [Evidence(p, False) for p in p_values]).rejected[are_true].any())
        yield f"| {name} | {nulls} nulls true | | {trials} | | | {percent(errors)} familywise error |"


if __name__ == "__main__":
    one_blas_thread()
    runners = {**dict.fromkeys(CASES, coverage), "graph": graph}
    trials = next((int(word) for word in sys.argv[1:] if word.isdigit()), TRIALS)
    names = [word for word in sys.argv[1:] if not word.isdigit()] or list(runners)
    if unknown := set(names) - set(runners):
        sys.exit(f"There is no case {min(unknown)}. The cases are {', '.join(runners)}.")
    print("| Case | Quantity | Inference | Trials | True | Bias | Coverage |\n" + "|---" * 7 + "|")
    for name in names:
        print(*runners[name](name, trials), sep="\n", flush=True)
    print(f"Monte Carlo errors are in brackets. It took {time.process_time():.0f} s of CPU.")
