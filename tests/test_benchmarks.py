"""The benchmarks are not run by CI, and they use internal names, so a change to those could break them unseen."""

from importlib import import_module

import pytest

from shared import CHECKOUT


@pytest.mark.parametrize("name", sorted(path.stem for path in (CHECKOUT / "benchmarks").glob("*.py")))
def test_a_benchmark_imports_and_says_what_it_is_for(name):
    assert import_module(name).__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", ["responders", "subgroups", "mmrm"])
def test_a_study_of_coverage_gives_a_line_for_each_of_its_quantities(name, monkeypatch):
    script = import_module("plan_coverage")
    monkeypatch.setattr(script, "HUGE", 10)  # the true values need no precision here
    quantities = {line.split("|")[2].strip() for line in script.coverage(name, trials=2)}
    assert quantities == set(script.CASES[name].rows)
