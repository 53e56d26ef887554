"""Posterior draws from data with gaps."""

import numpy as np
import pytest

from calls import count_calls
from rtbmi.methods.imputation import draws
from rtbmi.methods.imputation.draws import fit_model
from trials import plan_for, wide_trial


@pytest.mark.slow
def test_data_augmentation_reaches_the_posterior():
    """With gaps only at the first of two visits the data are monotone backwards, so the posterior is known."""
    wide = wide_trial(n=400, visits=2, dropout=0, gaps=0.5)
    gappy = fit_model(plan_for(wide).samples[0], 8000, 1)
    swapped = wide.rename(columns={"Week 1": "Week 2", "Week 2": "Week 1"}).sort_index(axis=1)
    exact = fit_model(plan_for(swapped).samples[0], 8000, 1).parameters
    at = np.array([[1.0, 20.0]])
    ours = gappy.parameters.offset(at)[0].ravel()
    theirs = (exact.offset(at)[1] + exact.gamma[0, 1] * exact.offset(at)[0]).ravel()
    assert gappy.report.augmentation_steps > 5
    assert abs(ours.mean() - theirs.mean()) < 4 * theirs.std() * np.sqrt(2 / 8000)
    assert ours.std() == pytest.approx(theirs.std(), rel=0.04)


def test_batches_of_chains_draw_the_same_together_as_one_after_another(monkeypatch):
    sample = plan_for(wide_trial(n=60, visits=3, gaps=0.1)).samples[0]
    monkeypatch.setattr(draws, "BATCH", 3 * sample.draw_size)  # so that 11 chains are batches of 2, 3, 3 and 3
    runs = count_calls(monkeypatch, draws.augment)
    together = fit_model(sample, 11, 1).parameters
    assert len(runs) == 1
    monkeypatch.setattr(draws, "BLOCK", 1)
    in_turn = fit_model(sample, 11, 1).parameters
    assert len(runs) == 1 + 4
    for name in ("beta", "gamma", "sigma"):
        np.testing.assert_allclose(getattr(together, name), getattr(in_turn, name), rtol=1e-9)
