"""The schema accepts what `load_study` accepts, refuses typical mistakes, and describes every key."""

import copy
import datetime
import json
import math
import random
import subprocess
import tomllib
from importlib.resources import files

import pytest
from jsonschema import Draft7Validator

from cli import COMMAND, in_process
from manual import PAGES, examples
from rtbmi import InputError
from rtbmi.commands.demo import write_demo
from rtbmi.commands.json_schema import study_schema
from rtbmi.draft.study_file import make_draft
from rtbmi.methods.estimators.mmrm.settings import Mmrm
from rtbmi.methods.estimators.responder.settings import Responder
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.schemas import study
from rtbmi.schemas.fields import Settings
from rtbmi.schemas.study.events import Donors
from rtbmi.sources.settings.study_file import load_study, read_toml
from shared import CHECKOUT, SHARED, needs_shared

SCHEMA = study_schema()
VALIDATOR = Draft7Validator(SCHEMA)
ANALYSIS = SCHEMA["properties"]["analysis"]["items"]
SMALLEST = """
version = 2
study = { id = "S" }
[[analysis]]
id = "a"
visits = [4, 8]
reference = "Placebo"
"""
BASED_ON = '[[analysis]]\nid = "b"\nbased_on = "a"\n'
# Every kind of table that a study file can have.
FULL = tomllib.loads("""
version = 2
study = { id = "S" }
data = { bds = { path = "a.csv" }, adsl = { url_env = "DB", table = "adsl" }, datasets = { labs = "b.csv" } }
columns = {}
report = { outputs = { summary = {}, "a/primary" = {} } }
output = {}
refresh = {}
testing = { procedure = "graph", hypotheses = [{ name = "H", analysis = "a", to = { H = 1 } }] }

[[analysis]]
id = "a"
visits = [4, 8]
reference = "Placebo"
ancillary = {}
estimand = {}
mmrm = {}
events = { date = "TRTEDT", strategies = { DEATH = "worst" } }
responder = { op = "<", threshold = 1 }
where = { FLAG = "Y" }
tipping = { Drug = [0, 1, 0.5] }
contrasts = { C = { Drug = 1, Placebo = -1 } }
average = { Late = [4, 8] }
bounds = [0, 1]
strategy = "jr"
better = "lower"
inference = "rubin"
seed = 1

[[analysis]]
id = "b"
based_on = "a"
events = [{ name = "Rescue" }]
responder = [{ name = "R", op = "<", threshold = 1 }]
""")
MODELS = {base for model in vars(study).values() if isinstance(model, type) for base in model.__mro__}
MODELS = {model for model in MODELS if issubclass(model, Settings)} | {Donors, Mmrm, Responder}
FIELDS = {(model.__name__, key) for model in MODELS for key in model.model_fields | model.key_fields()}
KEYS = sorted({key for _, key in FIELDS} | {"based_on"})


def faults(keys):
    return [f"{error.json_path}: {error.message}" for error in VALIDATOR.iter_errors(keys)]


def described_keys(schema):
    """Each key of each table within the schema, with its own schema. Conditions are passed over."""
    for key, inner in (schema.get("properties", {}) | schema.get("patternProperties", {})).items():
        yield key, inner
        yield from described_keys(inner)
    for inner in (schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", [])):
        if isinstance(inner, dict):
            yield from described_keys(inner)


def tables_in(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from tables_in(inner)


def loaded(keys):
    try:
        return load_study(keys).study
    except InputError:
        return None


def test_it_is_in_draft_7_and_has_no_null():
    Draft7Validator.check_schema(SCHEMA)
    assert not [table for table in tables_in(SCHEMA) if None in table.values()]


def test_every_key_is_there_with_a_description():
    found = list(described_keys(SCHEMA))
    assert not [key for key, schema in found if not schema.get("description")]
    assert set(KEYS) - {key for key, _ in found} == {
        *("inference_listed", "primary_by", "most_resample_draws", "plain_em", "must_state", "remarks"),
        *("adjusted_for", "imputes_ongoing", "lead_is_guessed", "reading"),
        *("dummy_arms", "is_partial", "left_out", "lacks_primary", "lacks_testing"),
    }


def test_no_description_outlives_its_key():
    words = tomllib.loads(files("rtbmi.templates").joinpath("study-keys.toml").read_text("utf-8"))
    keys = FIELDS | {("Analysis", "based_on")}
    assert {(name, key) for name in words if name[0].isupper() for key in words[name]} <= keys


def test_names_come_from_the_registries(monkeypatch):
    monkeypatch.setitem(STRATEGIES, "new", STRATEGIES["mar"])
    monkeypatch.setattr("rtbmi.schemas.outputs.APPENDICES", {"newer": ""})
    keys = tomllib.loads(SMALLEST + 'strategy = "new"\n[report.outputs.newer]\n[report.outputs."a/newer"]')
    assert len(faults(keys)) == 2
    assert Draft7Validator(study_schema()).is_valid(keys)


@pytest.mark.parametrize("estimator", ["multiple-imputation", "conditional-mean", "mmrm"])
def test_writing_a_default_out_changes_nothing(estimator):
    keys = tomllib.loads(f'{SMALLEST}estimator = "{estimator}"\nevents = {{}}')
    written = copy.deepcopy(keys)

    def write_defaults(table, schema):
        for key, inner in schema["properties"].items():
            if "default" in inner:
                table.setdefault(key, inner["default"])
            elif "properties" in inner and key not in ("testing", "responder", "outputs"):
                write_defaults(table.setdefault(key, {}), inner)

    write_defaults(written, SCHEMA)
    write_defaults(written["analysis"][0], ANALYSIS)
    assert written["analysis"][0]["imputations"] == 200
    assert not faults(written)
    before, after = (load_study(each).study for each in (keys, written))
    assert after.model_dump() == before.model_dump()
    assert not after.analysis[0].inference_listed


def test_the_study_files_of_the_checkout():
    paths = [*CHECKOUT.glob("templates/demo-*.toml"), *CHECKOUT.glob("tests/**/study.toml")]
    assert len(paths) >= 10
    assert not {path: found for path in paths if (found := faults(read_toml(path)[0]))}


@needs_shared
def test_the_study_files_of_the_public_trials_and_cases():
    paths = [*SHARED.glob("studies/*.toml"), *SHARED.glob("cases/*/*.toml")]
    assert paths
    assert not {path: found for path in paths if (found := faults(read_toml(path)[0]))}


def test_the_manuals_examples():
    texts = [example for page in PAGES for example in examples(page, "toml")]
    assert texts
    for text in texts:
        assert not faults(tomllib.loads(text if "version" in tomllib.loads(text) else SMALLEST + text)), text


@pytest.mark.slow
@pytest.mark.parametrize(("trial", "bds"), [("diabetes", "adlb.csv"), ("weight", "advs.csv")])
def test_a_draft_with_and_without_its_offers(trial, bds, tmp_path):
    write_demo(tmp_path, trial)
    draft = make_draft(tmp_path / bds, tmp_path / "adsl.csv", None).text
    assert not faults(tomllib.loads(draft))
    head, start, offers = draft.partition("# covariates =")
    lines = (line for line in (start + offers).splitlines() if not line.startswith("# The data record"))
    taken_up = tomllib.loads(head + "\n".join(line.removeprefix("# ") for line in lines))
    assert len(taken_up["analysis"]) == 5
    assert not faults(taken_up)


@pytest.mark.parametrize(
    "lines",
    [
        'factors = "SEX"\ninference = "rubin"\nwhere = { ATPTN = 1, ATPT = ["AM", ""] }\nparameter = 7',
        "bounds = [-inf, inf]",
        'bounds = ["0", "inf"]\n[output]\nrtf = "Yes"',
        f'strategy = "jr"\nbounds = [0, 1]\nseed = 1\n{BASED_ON}strategy = []\nbounds = []\nseed = {{}}',
        f'responder = {{ op = "<", threshold = 1 }}\ninference = "rubin"\n{BASED_ON}responder = {{}}\ninference = []',
        '[output]\nimputed = "xpt"\n[report.outputs."a/primary"]\nnumber = 14.2',
    ],
)
def test_the_short_forms(lines):
    keys = tomllib.loads(SMALLEST + lines)
    assert loaded(keys)
    assert not faults(keys)


def test_infinity_as_taplo_gives_it():
    keys = tomllib.loads(SMALLEST)
    keys["analysis"][0]["bounds"] = [0, None]
    assert not faults(keys)


@pytest.mark.parametrize(
    ("lines", "place"),
    [
        ("imputation = 5", "analysis[0]"),
        ("plain_em = false", "analysis[0]"),
        ("imputations = 1", "imputations"),
        ('imputations = "200"', "imputations"),
        ("alpha = 5", "alpha"),
        ("margin = -0.3", "margin"),
        ('strategy = "j2r"', "strategy"),
        ("strategy = []", "strategy"),
        ('inference = ["rubins"]', "inference"),
        ("inference = []", "inference"),
        ('interactions = "true"', "interactions"),
        ("bounds = [0]", "bounds"),
        ('bounds = ["low", "high"]', "bounds["),
        ("tipping = { Drug = [0, 4] }", "tipping.Drug"),
        ('responder = { op = "<" }', "responder"),
        ('responder = [{ op = "<", threshold = 1 }]', "responder[0]"),
        ('events = { dates = "TRTEDT" }', "events"),
        ('events = [{ date = "TRTEDT" }]', "events[0]"),
        ('events = { strategies = { DEATH = "wurst" } }', "strategies.DEATH"),
        ('events = { fallback = "wash-out" }', "fallback"),
        ('[[analysis]]\nid = "b"\nvisits = [4]', "analysis[1]"),
        ('[[analysis]]\nbased_on = "a"', "analysis[1]"),
        (f"{BASED_ON}visits = []", "visits"),
        (f'{BASED_ON}strategy = ["jr"]', "strategy"),
        (f"{BASED_ON}seed = {{ a = 1 }}", "seed"),
        ('[data]\nbds = { url_env = "DB" }', "bds"),
        ('[data]\nbds = { url_env = "postgresql://host/trial", table = "adlb" }', "bds"),
        ('[data]\nbds = { sheet = "ADLB" }', "bds"),
        ("[report.outputs.primry]", "outputs"),
        ('[report.outputs."a/primry"]', "outputs"),
        ('[output]\nrtf = "maybe"', "rtf"),
        ('[testing]\nprocedure = "holm"\nhypotheses = []', "hypotheses"),
        ("[reports]", "$"),
    ],
)
def test_a_typical_mistake_is_marked_where_it_is(lines, place):
    places = [error.json_path for error in VALIDATOR.iter_errors(tomllib.loads(SMALLEST + lines))]
    assert places
    assert all(place in each for each in places)


NUMBERS = [-1, 0, 1, 2, 8, 100_000, 10**12, 1e-12, 0.05, 1.0, math.inf, -math.inf]
TEXTS = ["", " ", "a", ";", "utf-8", "é b", "2.5", "-inf", "yes", "Off"]
OTHERS = [True, datetime.date(2026, 3, 1), datetime.datetime(2026, 3, 1, 12)]
CHOICES = [choice for table in tables_in(SCHEMA) for choice in table.get("enum", [])]


def values_to_try(rng):
    """Empty ones, and some of each kind, alone and in lists."""
    yield from ([], {})
    for kind in (NUMBERS, TEXTS, OTHERS, CHOICES):
        yield from rng.sample(kind, 3)
        yield from (rng.choices(kind, k=length) for length in (1, rng.choice([2, 3])))


def is_known(key, table, keys):
    """Whether `load_study` knows the key in that table of `keys`."""
    if key in table:
        return True
    if table is keys["data"]["datasets"] or table is keys["report"]["outputs"]:  # any name loads
        return False
    table[key] = object()
    with pytest.raises(InputError) as refused:
        load_study(keys)
    del table[key]
    return "Unknown key." not in [finding.problem for finding in refused.value.findings]


def is_refused_on_purpose(keys, read):
    """`load_study` leaves strategies' names to `check`, and takes true for 1. An editor should mark both."""
    names = {name for analysis in read.analysis for name in analysis.strategies}
    numbers = [keys["version"], *(bound for each in keys["analysis"] for bound in each.get("bounds", []))]
    return not names <= set(STRATEGIES) or bool in map(type, numbers)


@pytest.mark.slow
def test_it_refuses_nothing_that_loads():
    """Each key of each table is given random values in turn."""
    rng, keys, accepted = random.Random(0), copy.deepcopy(FULL), set()
    for table in list(tables_in(keys)):
        original = dict(table)
        for key in [key for key in dict.fromkeys([*original, *KEYS]) if is_known(key, table, keys)]:
            for value in values_to_try(rng):
                table[key] = value
                if (read := loaded(keys)) and not is_refused_on_purpose(keys, read):
                    assert not faults(keys), (key, value)
                    accepted.add(key)
            table.clear()
            table.update(original)
    assert len(accepted & set(KEYS)) > 0.6 * len(KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_the_output_is_the_same_on_any_console(encoding, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", encoding)
    printed = subprocess.run([*COMMAND, "schema"], capture_output=True, check=True).stdout
    assert json.loads(printed.decode("ascii")) == SCHEMA


def test_out_replaces_a_schema_and_no_other_file(tmp_path):
    path = tmp_path / "rtbmi.schema.json"
    path.write_text(in_process("schema").stdout[:500], encoding="utf-16")
    assert in_process("schema", "--out", path).stdout == ""
    assert json.loads(path.read_bytes().decode("ascii")) == SCHEMA

    path.write_text(SMALLEST)
    with pytest.raises(InputError, match="is not a study file's schema"):
        in_process("schema", "--out", path)
    assert path.read_text() == SMALLEST
    with pytest.raises(InputError, match="Cannot be written"):
        in_process("schema", "--out", tmp_path / "absent" / "rtbmi.schema.json")
