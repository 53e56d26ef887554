"""A program that calls rtbmi keeps its own setting of the garbage collector."""

import gc

import pytest

from rtbmi.sources.machine.garbage import RARELY, collecting_rarely


@pytest.mark.parametrize(("own", "within"), [(700, RARELY), (0, 0), (2 * RARELY, 2 * RARELY)])
def test_the_threshold_is_only_raised_and_comes_back_after_an_error(own, within, request):
    before = gc.get_threshold()
    request.addfinalizer(lambda: gc.set_threshold(*before))
    gc.set_threshold(own, 7)
    with pytest.raises(LookupError) as caught, collecting_rarely(), collecting_rarely():
        raise LookupError(gc.get_threshold()[0])
    assert caught.value.args == (within,)
    assert gc.get_threshold()[:2] == (own, 7)
