import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from rtbmi.methods.descriptive import kaplan_meier


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_statsmodels(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 200)
    time, had_event = rng.integers(1, 40, size).astype(float), rng.random(size) < rng.random()
    had_event[0] = True
    curve, theirs = kaplan_meier(time, had_event), SurvfuncRight(time, had_event)
    np.testing.assert_allclose(curve.incidence_at(theirs.surv_times), 1 - theirs.surv_prob, atol=1e-12)
    np.testing.assert_allclose(curve.incidence_at(theirs.surv_times - 0.5), 1 - np.r_[1, theirs.surv_prob[:-1]])
    assert [curve.at_risk_at(each) for each in theirs.surv_times] == list(theirs.n_risk)
    assert [curve.events_by(each) for each in theirs.surv_times] == list(np.cumsum(theirs.n_events))


def test_only_censoring_makes_a_tail_unsteady():
    time = np.r_[np.full(97, 180.0), 20, 30, 200]
    assert kaplan_meier(time, time != 180).last_steady_time == 180  # day 200 would take the curve from 2% to 100%
    assert kaplan_meier(time, time > 0).last_steady_time == 200
