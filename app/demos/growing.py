"""This gives the diabetes trial as its database would hold it on any day, from the first subject to the last visit."""

from functools import cache

import numpy as np
import pandas as pd

from rtbmi.demos import diabetes

SITES = {"Asia": ("101", "102"), "Europe": ("201", "202", "203"), "North America": ("301", "302", "303")}
SLOW_SITE, SLOW_DAYS = "202", 45  # This site enters its data late, so its subjects look overdue.
ARM_COLUMNS = ["TRT01P", "TRT01PN"]


@cache
def _whole_trial() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the final ADSL and ADLB, with sites, with enrolment over 15 months, and with visits a little off time."""
    rng, data = np.random.default_rng(2027), diabetes.simulate_trial()
    adsl, adlb = (data[name].replace("^DEMO-301", "DEMO-303", regex=True) for name in ("adsl.csv", "adlb.csv"))
    delay = 2 * (adsl["TRTSDT"] - adsl["TRTSDT"].min())
    adsl = adsl.assign(TRTSDT=adsl["TRTSDT"] + delay, TRTEDT=adsl["TRTEDT"] + delay)
    adsl["SITEID"] = [rng.choice(SITES[region]) for region in adsl["REGION1"]]
    adsl["SEX"] = rng.choice(["F", "M"], len(adsl))
    off_time = pd.to_timedelta(rng.integers(-3, 4, len(adlb)) * (adlb["AVISITN"] > 0), "D")
    adlb = adlb.assign(ADT=adlb["ADT"] + adlb["USUBJID"].map(delay.set_axis(adsl["USUBJID"])) + off_time)

    # Those who have an endpoint complete the study on its day. The others leave it with their last dose.
    endpoints = adlb[adlb["AVISITN"] == diabetes.WEEKS[-1]].set_index("USUBJID")["ADT"]
    endpoint_day = adsl["USUBJID"].map(endpoints)
    adsl["EOSSTT"] = np.where(endpoint_day.notna(), "COMPLETED", "DISCONTINUED")
    adsl["EOSDT"] = endpoint_day.fillna(adsl["TRTEDT"])
    return adsl, adlb


def as_of(cut: str, with_arms: bool) -> dict[str, pd.DataFrame]:
    """Return the tables adsl and adlb, with only what had been entered by the day of the cut."""
    adsl, adlb = _whole_trial()
    day = pd.Timestamp(cut)
    adsl = adsl[adsl["TRTSDT"] <= day].drop(columns=[] if with_arms else ARM_COLUMNS)
    known_until = day - pd.to_timedelta(SLOW_DAYS * (adsl["SITEID"] == SLOW_SITE), "D")

    is_treated, is_in_study = adsl["TRTEDT"] > known_until, adsl["EOSDT"] > known_until
    has_completed = adsl["DCTREAS"] == "COMPLETED"
    adsl = adsl.assign(
        EOTSTT=np.select([is_treated, has_completed], ["ONGOING", "COMPLETED"], "DISCONTINUED"),
        TRTEDT=adsl["TRTEDT"].mask(is_treated),
        DCTREAS=adsl["DCTREAS"].mask(is_treated | has_completed),
        EOSSTT=adsl["EOSSTT"].mask(is_in_study, "ONGOING"),
        EOSDT=adsl["EOSDT"].mask(is_in_study),
    )
    adlb = adlb[adlb["USUBJID"].isin(adsl["USUBJID"])]
    is_entered = adlb["ADT"] <= adlb["USUBJID"].map(known_until.set_axis(adsl["USUBJID"]))
    return {"adsl": adsl, "adlb": adlb[is_entered | (adlb["ABLFL"] == "Y")]}
