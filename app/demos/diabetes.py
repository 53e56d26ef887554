"""This simulates a trial in type 2 diabetes, with HbA1c as its outcome."""

import numpy as np
import pandas as pd

from rtbmi.demos import bds_of

WEEKS = np.array([4, 12, 18, 26])
PER_ARM = 100
# The fall in HbA1c at full effect, and the chance of stopping for an adverse event before each visit.
ARMS = {"Placebo": (0.1, 0.01), "Drug 5 mg": (0.7, 0.025), "Drug 10 mg": (1.1, 0.04)}


def simulate_trial() -> dict[str, pd.DataFrame]:
    """Return ADSL and ADLB, by file name. Subjects with a high HbA1c tend to stop treatment; some still attend."""
    rng, n = np.random.default_rng(2021), PER_ARM * len(ARMS)
    arm = rng.permutation(np.arange(n) % len(ARMS))
    effect, adverse = np.array(list(ARMS.values()))[arm].T
    baseline = (7 + rng.gamma(3, 0.42, n)).round(1)
    lag = np.abs(np.arange(len(WEEKS))[:, None] - np.arange(len(WEEKS)))
    noise = rng.standard_normal((n, len(WEEKS))) @ np.linalg.cholesky(0.36 * 0.75**lag).T
    onset = 1 - np.exp(-WEEKS / 7)
    untreated = baseline[:, None] - 0.25 * (baseline[:, None] - baseline.mean()) * onset + noise
    treated = untreated - effect[:, None] * onset

    reason, treated_visits = np.full(n, "COMPLETED", object), np.full(n, len(WEEKS))
    for k, previous in enumerate(np.column_stack([baseline, treated[:, :-1]]).T):
        hazards = {
            "ADVERSE EVENT": adverse,
            "LACK OF EFFICACY": 0.07 / (1 + np.exp(2 * (8.6 - previous))),
            "WITHDRAWAL BY SUBJECT": 0.025,
        }
        for cause, hazard in hazards.items():
            stops = (reason == "COMPLETED") & (rng.random(n) < hazard)
            reason[stops], treated_visits[stops] = cause, k
    on_treatment = np.arange(len(WEEKS)) < treated_visits[:, None]
    attends = on_treatment | (rng.random(n) < 0.4)[:, None]
    attends[:, :-1] &= rng.random((n, len(WEEKS) - 1)) > 0.02

    start = pd.Timestamp("2025-01-06") + pd.to_timedelta(np.sort(rng.integers(0, 150, n)), "D")
    last_dose_day = np.r_[0, 7 * WEEKS][treated_visits] + 10 * (treated_visits < len(WEEKS))
    adsl = pd.DataFrame(
        {
            "STUDYID": "DEMO-301",
            "USUBJID": [f"DEMO-301-{number:03}" for number in range(1, n + 1)],
            "TRT01P": np.array(list(ARMS))[arm],
            "TRT01PN": arm,
            "AGE": rng.normal(58, 9, n).round().astype(int),
            "REGION1": rng.choice(["Asia", "Europe", "North America"], n),
            "ITTFL": "Y",
            "TRTSDT": start,
            "TRTEDT": start + pd.to_timedelta(last_dose_day, "D"),
            "DCTREAS": reason,
        }
    )
    values = np.column_stack([baseline, np.where(on_treatment, treated, untreated)]).round(1)
    adlb = bds_of(adsl, WEEKS, attends, "HBA1C", "HbA1c (%)", values)
    change = (adlb["AVAL"] - adlb["BASE"]).round(1) + 0.0  # adding 0 turns -0.0 into 0.0
    adlb.insert(list(adlb).index("ABLFL"), "CHG", np.where(adlb["AVISITN"] > 0, change, np.nan))
    return {"adsl.csv": adsl, "adlb.csv": adlb}
