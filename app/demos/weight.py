"""This simulates a weight-management trial with two doses, rescue, retrieved dropouts and a few deaths."""

import numpy as np
import pandas as pd

from rtbmi.demos import bds_of
from rtbmi.methods.trial import Flags, Ints

STUDY = "DEMO-302"
WEEKS = np.array([12, 24, 36, 52, 68])
PER_ARM = 200
# The share of weight lost at full effect, and the chance of stopping for an adverse event before each visit.
ARMS = {"Placebo": (0.0, 0.005), "Drug 5 mg": (0.07, 0.015), "Drug 10 mg": (0.115, 0.025)}
NEVER = len(WEEKS)  # the number of visits before an event that never happens


def simulate_trial() -> dict[str, pd.DataFrame]:
    """Return ADSL, ADVS and ADLB, by file name."""
    rng, n = np.random.default_rng(2022), PER_ARM * len(ARMS)
    arm = rng.permutation(np.arange(n) % len(ARMS))
    is_female = rng.random(n) < 0.65
    bmi = 28 + rng.gamma(4, 2.3, n)
    weight = bmi * rng.normal(np.where(is_female, 1.64, 1.77), 0.065) ** 2
    age = rng.normal(52, 12, n).clip(19, 82).round().astype(int)
    reason, stopped, rescued, died, weight_lost, attends = _course(rng, arm, is_female)

    start = pd.Timestamp("2024-01-08") + pd.to_timedelta(np.sort(rng.integers(0, 150, n)), "D")

    def date(visits_before: Ints, days_later: int) -> pd.DatetimeIndex:
        day = np.r_[0, 7 * WEEKS][visits_before] + days_later * (visits_before < NEVER)
        return pd.DatetimeIndex(start + pd.to_timedelta(day, "D"))

    adsl = pd.DataFrame(
        {
            "STUDYID": STUDY,
            "USUBJID": [f"{STUDY}-{number:03}" for number in range(1, n + 1)],
            "TRT01P": np.array(list(ARMS))[arm],
            "TRT01PN": arm,
            "SEX": np.where(is_female, "F", "M"),
            "AGE": age,
            "AGEGR1": np.where(age < 65, "18 to 64", "65 or over"),
            "BMIGR1": np.select([bmi < 35, bmi < 40], ["28 to <35", "35 to <40"], "40 or over"),
            "ITTFL": "Y",
            "TRTSDT": start,
            "TRTEDT": date(stopped, 20),
            "DCTREAS": reason,
            "RESCDT": date(rescued, 30).where(rescued < NEVER),
            "DTHDT": date(died, 40).where(died < NEVER),
        }
    )

    weights = weight[:, None] * np.column_stack([np.ones(n), 1 - weight_lost])
    usual_triglycerides = rng.normal(np.log(135), 0.42, (n, 1)) + rng.normal(0, 0.22, weights.shape)
    triglycerides = np.exp(usual_triglycerides - 0.9 * (1 - weights / weight[:, None]))
    return {
        "adsl.csv": adsl,
        "advs.csv": bds_of(adsl, WEEKS, attends, "WEIGHT", "Body weight (kg)", weights.round(1)),
        "adlb.csv": bds_of(adsl, WEEKS, attends, "TRIG", "Triglycerides (mg/dL)", triglycerides.round()),
    }


def _course(rng: np.random.Generator, arm: Ints, is_female: Flags) -> tuple[np.ndarray, ...]:
    """Draw each subject's course. Those who lose little tend to stop treatment, or to be given rescue.

    An event is given by the number of visits before it, and the weight lost as a share of the baseline: (n, K).
    """
    n, visit = len(arm), np.arange(len(WEEKS))
    effect, adverse = np.array(list(ARMS.values()))[arm].T
    onset = 1 - np.exp(-WEEKS / 20)
    drift = rng.normal(0, 0.022, (n, len(WEEKS))).cumsum(axis=1)
    without_drug = 0.025 * onset + drift
    from_drug = (effect * np.where(is_female, 1.12, 0.78) * rng.normal(1, 0.3, n))[:, None] * onset

    reason = np.full(n, "COMPLETED", object)
    stopped, rescued, died = np.full((3, n), NEVER)
    for k, lost_so_far in enumerate(np.column_stack([np.zeros(n), (without_drug + from_drug)[:, :-1]]).T):
        does_poorly = (k > 0) / (1 + np.exp(60 * lost_so_far))
        hazards = {"ADVERSE EVENT": adverse, "LACK OF EFFICACY": 0.12 * does_poorly, "WITHDRAWAL BY SUBJECT": 0.02}
        for cause, hazard in hazards.items():
            stops = (stopped == NEVER) & (rng.random(n) < hazard)
            reason[stops], stopped[stops] = cause, k
        rescued[(rescued == NEVER) & (died == NEVER) & (rng.random(n) < 0.1 * does_poorly)] = k
        dies = (died == NEVER) & (rng.random(n) < 0.0015)
        died[dies] = k
        dies_on_treatment = dies & (stopped == NEVER)
        reason[dies_on_treatment], stopped[dies_on_treatment] = "DEATH", k

    # Off treatment, the weight that the drug took off comes back.
    visits_off_treatment = (visit - stopped[:, None] + 1).clip(min=0)
    from_rescue = 0.03 * (visit >= rescued[:, None])
    weight_lost = without_drug + from_drug * 0.4**visits_off_treatment + from_rescue

    is_retrieved = rng.random(n) < 0.5
    attends = ((visit < stopped[:, None]) | is_retrieved[:, None]) & (visit < died[:, None])
    attends[:, :-1] &= rng.random((n, len(WEEKS) - 1)) > 0.02
    rescued[(rescued >= stopped) & ~is_retrieved] = NEVER  # rescue after a subject has left the trial goes unrecorded
    return reason, stopped, rescued, died, weight_lost, attends
