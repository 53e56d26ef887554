"""Settings that make no sense together are refused."""

import pytest

import rtbmi
from trials import DATED, EXACT, RUBIN, RULE, analyse, run, wide_trial, with_events

pytestmark = pytest.mark.slow

WIDE = wide_trial(gaps=0.1)


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"strategy": "rtb-variance", **EXACT}, "not linear"),
        ({"bounds": [0, 30], **EXACT}, "not linear"),
        ({"responder": RULE, "inference": ["jackknife"]}, "jackknife would magnify"),
        ({"estimator": "direct", "strategy": "mar"}, "one of return to baseline"),
        ({"estimator": "direct", "inference": ["rubin"]}, "draws none"),
        ({"bootstrap_imputations": 5, **EXACT}, "draws no imputations"),
        ({"strategy": "rtb-bivariate"}, "needs a correlation"),
        ({"rho": 0.5}, "Only the strategy"),
        ({"strategy": "mar", "pmm_donors": 5}, "does not return to baseline"),
        ({"pmm_donors": 81}, "only 80 baselines"),
        ({"bounds": [3, 2]}, "must be below"),
        ({"bounds": [-3, 3]}, "not of the change"),
        ({"parameter": "SCORE", "ancillary": {"parameters": ["score"]}}, "the outcome itself"),
    ],
)
def test_combinations_that_make_no_sense(keys, why):
    with pytest.raises(rtbmi.InputError, match=why):
        analyse(WIDE, **{**({} if "estimator" in keys else RUBIN), **keys})


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"strategy": "retrieved-dropout"}, "Nothing says who had an event"),
        ({"events": {"reason": "REASON", "after": "discard"}}, "Without a date"),
        ({"events": {"reason": "REASON", "strategies": {"Moved": "j2r"}}}, 'no strategy "j2r". Did you mean "jr"'),
        ({"events": {"reason": "WHY"}}, 'no column "WHY"'),
        ({"strategy": "retrieved-dropout", "events": {**DATED, "after": "discard"}}, "leaves none"),
        ({"events": {**DATED, "fallback": "mar"}}, "in place of"),
        ({"margin": 0.3}, "direction of benefit"),
        ({"tipping": {"Drug": [0, 1, 1]}}, 'no arm "Drug"'),
        ({"tipping": {"Active": [0, 1, -1]}}, "the step must lead"),
    ],
)
def test_refusals(keys, why):
    with pytest.raises(rtbmi.InputError, match=why):
        run(with_events(wide_trial())[1], **keys)
