"""What is a deviation from a locked plan, and what is not."""

import json
from copy import deepcopy
from dataclasses import astuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blinded import EVENTS, VISITS, blinded
from manual import DOCS
from rtbmi.audit.deviations import deviations, plan_hash, settings_of
from rtbmi.schemas.study import Study
from rtbmi.sources.settings.study_file import load_study

HYPOTHESES = [{"name": arm, "analysis": "a", "arm": arm} for arm in ("Drug 10 mg", "Drug 5 mg")]
PLAN = blinded(
    {"id": "mar", "based_on": "a", "strategy": "mar"},
    {"id": "jr", "based_on": "a", "strategy": "jr"},
    covariates=["AGE", "BMI"],
    where={"ATPT": ["AM", "PM"], "ANL01FL": "Y"},
    top={"data": {"bds": "a.csv", "adsl": "b.csv"}, "testing": {"procedure": "sequence", "hypotheses": HYPOTHESES}},
)


def found(edit, plan=PLAN):
    keys = deepcopy(plan)
    edit(keys)
    locked, now = load_study(plan).study, load_study(keys).study
    differences = [astuple(each) for each in deviations(locked, now)]
    assert (plan_hash(locked) == plan_hash(now)) == (not differences)
    return differences


def query(text):
    return lambda keys: keys["data"].update(bds={"url_env": "DB", "query": text})


@pytest.mark.parametrize(
    "edit",
    [
        lambda keys: keys["study"].update(blind=False, data_cut="2027-01-01"),
        lambda keys: keys.update(
            data={"bds": {"url_env": "DB", "table": "adlb"}, "adsl": "x/adsl.xpt", "decimal": ","}
        ),
        query("select *\nfrom final.adlb"),
        lambda keys: keys["analysis"].append(keys["analysis"].pop(1)),
        lambda keys: keys["analysis"][0].update(
            covariates=["BMI", "AGE"], where={"ANL01FL": "Y", "ATPT": ["PM", "AM"]}
        ),
        lambda keys: keys["analysis"][0].update(alpha=0.05, seed=211109423, interval="t"),
        lambda keys: keys["study"].update(primary="a"),
        lambda keys: keys["analysis"].__setitem__(2, {**keys["analysis"][0], "id": "jr", "strategy": "jr"}),
    ],
)
def test_no_deviation(edit):
    assert found(edit) == []


@pytest.mark.slow
@given(st.randoms())
def test_the_order_of_keys_is_none(random):
    def shuffled(value):
        if isinstance(value, dict):
            return {key: shuffled(value[key]) for key in random.sample(list(value), len(value))}
        return list(map(shuffled, value)) if isinstance(value, list) else value

    assert found(lambda keys: keys.update(shuffled(keys))) == []


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda keys: keys["analysis"][1].update(seed=7), [("mar", "seed", "211109423", "7")]),
        (lambda keys: keys["analysis"][2].update(strategy="cr"), [("jr", "strategy", "jr", "cr")]),
        (lambda keys: keys["analysis"][2].update(margin=0.3), [("jr", "margin", "", "0.3")]),
        (lambda keys: keys["analysis"].pop(), [("jr", "analysis", "planned", "removed")]),
        (lambda keys: keys["analysis"].append({"id": "new", "based_on": "a"}), [("new", "analysis", "", "added")]),
        (lambda keys: keys["analysis"].reverse(), [("", "study.primary", "a", "jr")]),
        (lambda keys: keys["data"].pop("adsl"), [("", "data.adsl", "used", "")]),
        (query("SELECT * FROM adlb WHERE age < 65"), [("", "data.bds.query", "", "SELECT * FROM … WHERE age < 65")]),
        (
            lambda keys: keys["analysis"][0].update(events={**EVENTS, "grace_days": 14}),
            [(name, "events.grace_days", "7", "14") for name in ("a", "mar", "jr")],
        ),
        (
            lambda keys: keys["analysis"][2].update(visits=VISITS[::-1]),
            [("jr", "visits", json.dumps(VISITS), json.dumps(VISITS[::-1]))],
        ),
        (
            lambda keys: keys["testing"]["hypotheses"].reverse(),
            [("", "testing.order", "Drug 10 mg → Drug 5 mg", "Drug 5 mg → Drug 10 mg")],
        ),
    ],
)
def test_a_deviation(edit, expected):
    assert found(edit) == expected


def test_the_order_of_hypotheses_matters_only_in_a_sequence():
    holm = {**PLAN, "testing": {"procedure": "holm", "hypotheses": HYPOTHESES}}
    assert found(lambda keys: keys["testing"]["hypotheses"].reverse(), holm) == []


def test_listing_the_default_inferences_is_one_since_it_changes_which_is_primary():
    by_default = blinded()
    del by_default["analysis"][0]["inference"]
    listed = found(lambda keys: keys["analysis"][0].update(inference=["rubin", "bootstrap"]), by_default)
    assert listed == [("a", "inference", "the default", '["rubin", "bootstrap"]')]


def test_another_version_shows_the_defaults_that_it_changes():
    assert ("a", "interval", "t", "expanded-t") in found(lambda keys: keys.update(version=2))


STUDIES = [*DOCS.parent.glob("templates/demo-*.toml"), *DOCS.parent.glob("tests/*/studies/*.toml")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    sorted([*STUDIES, *DOCS.parent.glob("tests/audit/formats/*/study.toml")]),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_plan_comes_back_from_the_ledger_as_it_went_in(path):
    study = load_study(path).study
    assert deviations(Study.model_validate(json.loads(json.dumps(settings_of(study)))), study) == ()
