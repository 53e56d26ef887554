"""Bounds on imputed values."""

import numpy as np

from trials import datasets, visits_of, wide_trial

WIDE = wide_trial(gaps=0.1)


def test_bounds_truncate_imputed_values_only():
    free, bounded = datasets(WIDE, imputations=9), datasets(WIDE, imputations=9, bounds=[18, float("inf")])
    missing = WIDE[visits_of(WIDE)].isna().to_numpy()
    assert free[missing].min() < 18
    np.testing.assert_array_equal(bounded, np.where(missing[:, :, None], free.clip(18), free))
