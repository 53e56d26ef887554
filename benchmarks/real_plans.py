"""These time what a real plan has and a textbook trial lacks: many sites, many arms, and many visits with gaps."""

from functools import partial

import numpy as np
from data import study, to_bds, wide_trial
from measure import RTBMI, SHARED, Line, at_most, command, in_turns, python
from releases import installed

import rtbmi

RELEASE = "25b4b59"


def with_defaults(wide, **keys):
    """Return a call of `analyze` with version 3's defaults. Each subject is at one of 100 sites by chance."""
    bds, site = to_bds(wide), np.random.default_rng(2).integers(100, size=len(wide))
    bds["SITEID"] = bds["USUBJID"].map(dict(zip(wide["USUBJID"], map("Site {}".format, site), strict=True)))
    return partial(rtbmi.analyze, {**study(wide, **keys), "version": 3}, bds=bds)


def sites_and_arms(scratch):
    wide = wide_trial(1000, visits=8, gaps=0.04)
    times = in_turns([with_defaults(wide, factors=["SITEID"]), with_defaults(wide)])
    yield at_most("1,000 subjects, 8 visits with gaps, 100 sites as a factor, against no factor", *times, 10)

    rule = {"responder": {"of": "change", "op": "<=", "threshold": -0.5}}
    times = in_turns([with_defaults(wide, factors=["SITEID"], **rule), with_defaults(wide, **rule)], repeats=1)
    yield at_most("The same with a responder rule", *times, None)

    times = in_turns([with_defaults(wide_trial(100 * arms, visits=6, arms=arms, gaps=0.04)) for arms in (20, 3)])
    yield at_most("20 arms against 3, each of 100 subjects, 6 visits with gaps", *times, 7)


def weekly_visits(scratch):
    """The NPI-X of CDISC's pilot study has 13 visits. Each release drafts a study file, and analyses its own draft."""
    data = SHARED / "data" / "adnpix.dsjc"
    if not data.exists():
        yield Line("The NPI-X", "It needs ../shared", "", "", None)
        return
    times = {"ours": [], "theirs": []}
    for _ in range(3):
        for side, environment in (("ours", {}), ("theirs", installed(RELEASE, scratch))):
            draft = scratch / f"{side}.toml"
            with draft.open("wb") as output:
                drafting, _ = command([*RTBMI, "init", data, "--parameter", "NPTOT"], output, **environment)
            analysing, _ = python("import sys, rtbmi; rtbmi.analyze(sys.argv[1])", draft, **environment)
            times[side].append((drafting, analysing))
    init, analysis = zip(np.min(times["ours"], axis=0), np.min(times["theirs"], axis=0), strict=True)
    yield at_most(f"`init` on the NPI-X total, against {RELEASE}", *init, 0.25)
    yield at_most("The default analysis of that draft, in a new process", *analysis, 0.33)
