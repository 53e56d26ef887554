"""Predictive mean matching to observed baselines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtbmi
from rtbmi.methods.imputation.missing_values import match_baselines
from trials import datasets, study, to_bds, wide_trial

WIDE = wide_trial(gaps=0.1)
LOST = WIDE["Week 3"].isna().to_numpy()


@given(st.integers(0, 999), st.integers(1, 6))
def test_matching_picks_evenly_among_the_nearest_with_ties_at_random(seed, k):
    rng = np.random.default_rng(seed)
    baseline, values = rng.integers(0, 9, 12) / 10, rng.integers(-4, 22, 5) / 20
    weights = rng.multinomial(12, np.full(12, 1 / 12), 2).T.astype(float)
    matched = match_baselines(np.tile(values[:, None, None], (2, 4000)), baseline, weights, k, rng)
    for r in range(2):
        donors = baseline.repeat(weights[:, r].astype(int))
        for value, chosen in zip(values, matched[:, r], strict=True):
            distance = np.abs(donors - value).round(9)
            edge = np.sort(distance)[k - 1]
            chance = (distance < edge) + (distance == edge) * (k - (distance < edge).sum()) / (distance == edge).sum()
            for donor in np.unique(baseline):
                assert np.mean(chosen == donor) == pytest.approx(chance[donors == donor].sum() / k, abs=0.04)


def test_matching_in_an_analysis():
    assert np.isin(datasets(WIDE, imputations=9, pmm_donors=3)[LOST, -1], WIDE["BASE"]).all()
    results = rtbmi.analyze(study(pmm_donors=3, imputations=10, resamples=20), bds=to_bds(WIDE))
    assert results.diagnostics["a"].resampling[0].imputations == 10
