"""A trial with three kinds of event, as ADaM has them: an end of treatment for all, rescue and death for some."""

import numpy as np
import pandas as pd

from trials import THREE, to_bds, visits_of, wide_trial

START = pd.Timestamp("2025-01-01")
APART = 28  # days between visits
STOP = {"name": "Stop", "reason": "DCTREAS", "date": "TRTEDT", "grace_days": 3}
RESCUE = {"name": "Rescue", "date": "RESCDT"}
DEATH = {"name": "Death", "date": "DTHDT", "strategy": "worst"}


def on_day(day):
    return START + pd.to_timedelta(day, "D")


def three_kinds(seed=0, n=50):
    """A row for each subject, with each event's day (NaN for none), and the BDS. Every visit is on its day."""
    rng, wide = np.random.default_rng(seed), wide_trial(seed, n, THREE, dropout=0)
    visits, size = visits_of(wide), len(wide)
    due = APART * np.arange(1, len(visits) + 1)

    def days(share, last):
        return np.where(rng.random(size) < share, rng.integers(1, last, size), np.nan)

    stop, rescue, death = days(0.5, due[-1] - 5), days(0.2, due[-1] + 20), days(0.1, due[-1] + 20)
    stop = np.fmin(stop, np.where(death <= due[-1], death, np.nan))
    rescue[rescue >= death] = np.nan
    leaves = rng.random(size) < 0.3
    is_missed = (leaves[:, None] & (due > stop[:, None])) | (due >= death[:, None])
    is_missed |= rng.random(is_missed.shape) < 0.03
    wide[visits] = wide[visits].mask(is_missed)
    wide = wide.assign(stop=stop, rescue=rescue, death=death, TRTSDT=START)
    wide = wide.assign(TRTEDT=on_day(np.fmin(stop, due[-1])), RESCDT=on_day(rescue), DTHDT=on_day(death))
    wide["DCTREAS"] = np.where(np.isnan(stop), "COMPLETED", rng.choice(["Adverse Event", "Moved"], size))
    return wide, dated(wide)


def dated(wide):
    return to_bds(wide).assign(ADT=lambda bds: on_day(APART * bds["AVISIT"].str[-1].astype(int)))
