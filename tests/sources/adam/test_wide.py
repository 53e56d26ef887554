import pytest

import rtbmi
from trials import bds_trial, study, wide_trial


@pytest.mark.parametrize("data", [wide_trial(), bds_trial()], ids=["wide", "long"])
def test_a_visit_in_two_spellings(data):
    with pytest.raises(rtbmi.InputError, match="Two of the listed visits are the same"):
        rtbmi.analyze(study(["Week 1", "week  1", "Week 3"]), bds=data)
