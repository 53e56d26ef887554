"""The benchmarks are not run by CI, and they use internal names, so a change to those could break them unseen."""

from importlib import import_module

import pytest

from shared import CHECKOUT


@pytest.mark.parametrize("name", sorted(path.stem for path in (CHECKOUT / "benchmarks").glob("*.py")))
def test_a_benchmark_imports_and_says_what_it_is_for(name):
    assert import_module(name).__doc__
