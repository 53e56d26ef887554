"""Writes three studies into the working folder, from which `rtbmi run` made the run folders here.

That of the last was made by release 0.2.0, and the others by 0.1.0.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from trials import DATED, EXACT, study, to_bds, toml, wide_trial, with_events

wide, bds, _ = with_events(wide_trial(n=40, dropout=0.15), share=0.3)
wide = wide.replace("COMPLETED", "COMPLETED TREATMENT").assign(
    ITTFL="Y", SEENFL=lambda w: np.where(w.index < 78, "Y", "N")
)
wide[["USUBJID", "TRT01P", "BASE", "REASON", "TRTEDT", "ITTFL", "SEENFL"]].to_csv("adsl.csv", index=False)
bds = bds[bds["USUBJID"].isin(wide["USUBJID"][:78])]  # the last two have no row
bds[["USUBJID", "AVISIT", "AVAL", "BASE", "ADT"]].to_csv("bds.csv", index=False)
keys = study(id="unchanged", detail="brief", population="SEENFL", imputations=5, resamples=20)
keys["analysis"] += [
    {"id": "off-treatment", "based_on": "unchanged", "events": DATED, **EXACT},
    {"id": "completers", "based_on": "unchanged", "strategy": "retrieved-dropout", "events": {"reason": "REASON"}},
    {"id": "baselines", "based_on": "unchanged", "population": "ITTFL", "missing_baseline": "exclude"},
]
keys["analysis"][2] |= EXACT
Path("changed.toml").write_text(toml({**keys, "data": {"bds": "bds.csv", "adsl": "adsl.csv"}}))

observed, rng = to_bds(wide_trial(n=20, visits=1, dropout=0.3)), np.random.default_rng(0)
filled = (observed["AVAL"].fillna(pd.Series(rng.normal(20, 3, len(observed)))) for _ in range(3))
pd.concat(observed.assign(IMPNUM=m, AVAL=values) for m, values in enumerate(filled, 1)).to_csv("mi.csv", index=False)
keys = study(1, detail="brief", where={"IMPNUM": 1}, inference=["rubin"])
Path("refused.toml").write_text(toml({**keys, "data": {"bds": "mi.csv"}}))

wide, bds, _ = with_events(wide_trial(n=50, dropout=0.1), share=0.4)
is_weekly = (bds["REASON"] == "COMPLETED") & (bds["USUBJID"].str[-1] < "3")
bds["TRTEDT"] -= pd.to_timedelta(1 * is_weekly, "D")  # so that their last visit is a day after the days of grace
bds.drop(columns=["AGE", "SITE"]).to_csv("weekly.csv", index=False)
keys = study(id="unchanged", detail="brief", events=DATED, **EXACT)
keys["analysis"].append({"id": "donors", "based_on": "unchanged", "strategy": "retrieved-dropout"})
Path("donors.toml").write_text(toml({**keys, "data": {"bds": "weekly.csv"}}))
