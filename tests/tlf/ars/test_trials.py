"""ars.json of the demos and the public trials."""

import tomllib

import pandas as pd
import pyreadstat
import pytest

from ars_runs import (
    assert_formatted_values_are_printed,
    assert_printed_numbers_are_results,
    assert_selects_what_was_analysed,
    checked_run,
    schema_errors,
)
from ars_statistics import assert_statistics_follow_from_the_data
from rtbmi.commands.demo import write_demo
from shared import SHARED, needs_shared, read_dsjc
from trials import toml

pytestmark = pytest.mark.slow

STUDIES = ["adas-cog", "adas-cog-by-reason", "pilot-plan"]
STUDIES += ["antidepressant", "antidepressant-mmrm", "antidepressant-reference-based", "antidepressant-variance"]


def quickly(path, folder):
    """The study with few imputations and resamples, which changes no row of its results."""
    keys = tomllib.loads(path.read_text(encoding="utf-8"))
    for analysis in keys["analysis"]:
        for key, most in {"imputations": 10, "resamples": 40}.items():
            if key in analysis:
                analysis[key] = min(analysis[key], most)
    quick = folder / "quick.toml"
    quick.write_text(toml(keys).replace('"../data/', f'"{SHARED.as_posix()}/data/'), encoding="utf-8")
    return quick


@pytest.fixture(scope="module")
def public_data():
    data = SHARED / "data"
    pilot = {name.upper(): read_dsjc(data / f"{name}.dsjc") for name in ("adsl", "adadas", "advs", "adlbc")}
    return pilot, {"ANTIDEPRESSANT": pyreadstat.read_sas7bdat(data / "antidepressant.sas7bdat")[0]}


@pytest.fixture(scope="module", params=["diabetes", "weight"])
def demo(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    run = checked_run(write_demo(folder, request.param))
    return run, {path.stem.upper(): pd.read_csv(path) for path in folder.glob("*.csv")}


def test_a_demo(demo):
    run, datasets = demo
    assert "left out" not in run.event["description"]
    assert_selects_what_was_analysed(run, datasets)
    assert_formatted_values_are_printed(run)
    assert {"missing", "patterns", "observed", "events", "accounting"} <= assert_printed_numbers_are_results(run)
    assert assert_statistics_follow_from_the_data(run.event, datasets)["observed", "change"]


@needs_shared
def test_a_demo_meets_the_schema(demo):
    assert schema_errors(demo[0].event) == []


@needs_shared
@pytest.mark.parametrize("name", STUDIES)
def test_a_public_trial(name, public_data, tmp_path):
    run = checked_run(quickly(SHARED / "studies" / f"{name}.toml", tmp_path))
    pilot, antidepressant = public_data
    if name.startswith("antidepressant"):
        assert_selects_what_was_analysed(run, antidepressant, subject="PATIENT")
    else:
        assert_selects_what_was_analysed(run, pilot)
    if name == "pilot-plan":  # It has three datasets, and subjects with no baseline.
        assert assert_statistics_follow_from_the_data(run.event, pilot)["all", "baseline"]
    assert_printed_numbers_are_results(run)
    assert b" more, " not in run.files["ars.json"]  # every clause is exact
    assert SHARED.as_posix().encode() not in run.files["ars.json"]
    assert_formatted_values_are_printed(run)
    assert schema_errors(run.event) == []
