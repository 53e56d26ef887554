"""What a study asks of its outputs is checked with its data."""

import pytest

import rtbmi
from trials import RUBIN, bds_trial, study


def test_requests_that_cannot_be_met_are_refused_before_any_work():
    report = {"arm_order": ["Actve"], "outputs": {"a/primry": {}, "visits": {"number": 2}, "primary": {"number": 2}}}
    keys = {**study(covariates=["AGEATSTART"], **RUBIN), "report": report, "output": {"imputed": "xpt"}}
    with pytest.raises(rtbmi.InputError) as caught:
        rtbmi.analyze(keys, bds=bds_trial().rename(columns={"AGE": "AGEATSTART"}))
    for expected in ('Did you mean "a/primary"', 'no arm "Actve"', 'the number "2"', "cannot name a column in XPT 5"):
        assert expected in str(caught.value)


def test_an_mmrm_has_no_imputed_data_to_write():
    keys = {**study(estimator="mmrm"), "output": {"imputed": "csv"}}
    with pytest.raises(rtbmi.InputError, match="Every analysis is an MMRM"):
        rtbmi.analyze(keys, bds=bds_trial())
    keys["analysis"] += study(id="b", **RUBIN)["analysis"]
    assert 'no imputed data are written for "a"' in str(rtbmi.analyze(keys, bds=bds_trial()).findings[0])
