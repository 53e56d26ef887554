"""The type I error of the default primary test, as docs/validation.md tabulates it.

    python benchmarks/type_1_error.py [TRIALS] [TABLE ...]

Monte Carlo errors are in brackets.
"""

from itertools import product

from worlds import World, percent, print_tables, repeated

from rtbmi.methods.simulation.outcomes import analyse_trial

TRIALS = 2500
SIZES = ((20, 20), (50, 50), (100, 100), (300, 300), (20, 60), (50, 150), (100, 300))
CORRELATIONS = (0.3, 0.8, 0.98)


def rejections(plan):
    """Whether the primary test rejects at 5%, and whether Rubin's rules do."""
    outcome = analyse_trial(plan)
    return outcome.p_value[-1] <= 0.05, abs(outcome.estimate[-1]) > outcome.half_width[0, -1]


def default_test(trials, sizes, strata):
    worlds = [World(sizes, correlation=rho, strata=strata) for rho in CORRELATIONS]
    found = [repeated(rejections, world, trials, stratified=bool(strata)) for world in worlds]
    by_rubin = ", ".join(f"{each[:, 1].mean():.1%}" for each in found)
    return ["{}:{}".format(*sizes), str(strata or "None"), *(percent(each[:, 0]) for each in found), by_rubin]


def small_sites(trials, sites):
    worlds = [World((200, 200), correlation=rho, sites=sites) for rho in CORRELATIONS]
    return [str(sites), *(percent(repeated(rejections, world, trials, stratified=True)[:, 0]) for world in worlds)]


def small_trials(trials, sizes, strata, rho, effect=0):
    """With the default's 1,000 resamples, among which more are wild than among 200."""
    world = World(sizes, (0, effect), correlation=rho, strata=strata)
    found = [
        repeated(rejections, world, trials, stratified=bool(strata), interval=interval, resamples=1000)[:, 0]
        for interval in ("expanded-t", "t", "robust-t")
    ]
    return ["{}:{}".format(*sizes), str(strata or "None"), str(rho), str(effect), *map(percent, found)]


BY_CORRELATION = [f"ρ = {rho}" for rho in CORRELATIONS]
SMALL = [*product([(20, 20)], (0, 8), (0.3, 0.98)), *product([(20, 60)], [0], (0.3, 0.98)), ((20, 20), 0, 0.6, -0.9)]
TABLES = {
    "default": (["Subjects", "Strata", *BY_CORRELATION, "Rubin's rules"], default_test, product(SIZES, (0, 2, 8))),
    "sites": (["Sites", *BY_CORRELATION], small_sites, [[40], [100]]),
    "small": (["Subjects", "Strata", "ρ", "Effect", "expanded-t", "t", "robust-t"], small_trials, SMALL),
}

if __name__ == "__main__":
    print_tables(TABLES, TRIALS)
