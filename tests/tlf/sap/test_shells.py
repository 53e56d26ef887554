"""The plan's shells are the report's tables, and nothing of the stand-in for the data shows in them."""

import re
import tomllib
from importlib.resources import files

import pytest

from manual import DOCS, examples
from reports import gathered, words
from rtbmi.commands.demo import write_demo
from rtbmi.schemas import estimators
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.model import TextTable
from rtbmi.tlf.report import make_report
from rtbmi.tlf.sap.shells import FROM_THE_DATA, settled, shells_of
from sap import keys, planned, prose, shells, undrawn  # noqa: F401
from shared import CHECKOUT, SHARED, needs_shared

pytestmark = pytest.mark.usefixtures("undrawn")

MADE_UP = r"(?i)\b(superior|inferior|not significant|rejected|not reached|caution|checks passed|no subject had|NE)\b"
OF_EVERYTHING = keys(
    {
        "estimator": "mmrm",
        "subgroups": ["SEX"],
        "detail": "brief",
        "mmrm": {"covariance": ["us", "cs"], "by_arm": True},
    },
    {"strategy": "locf", "ranks": True, "doses": {"Placebo": 0, "Low": 5, "High": 10}, "lead": "means"},
    {"responder": {"op": "<", "threshold": 7.25, "firth": True}, "detail": "brief", "inference": ["rubin"]},
    detail="full",
    better="lower",
    factors=["SITE"],
    missing_baseline="mean",
    missing_covariates="mean",
    tipping={"High": [0, 1.5, 0.75]},
    events={"reason": "DCREAS", "date": "TRTEDT", "after": "discard"},
    tables={
        "testing": {
            "procedure": "holm",
            "hypotheses": [
                {"name": "In women", "analysis": "b1", "arm": "High", "subgroup": "SEX", "level": "F"},
                {"name": "Both", "all_of": [{"analysis": "a", "arm": "Low"}, {"p_value": 0.00731, "source": "Cox"}]},
            ],
        }
    },
)


def tables_of(outputs):
    return [output for output in outputs if isinstance(output.body, TextTable)]


def assert_has_no_results(plan):
    for shell in tables_of(shells(plan)):
        table = shell.body
        assert all(count == "xx" for count in re.findall(r"N=(\w+)", words(shell))), shell.title
        assert FROM_THE_DATA not in words(shell)
        for row in (row for group in table.groups for row in group.rows):
            cells = zip(table.columns[table.stub :], row[table.stub :], strict=False)
            assert not [cell for column, cell in cells if column.numeric and re.search(r"\d", cell)], shell.title
            assert not re.search(MADE_UP, " ".join(row[1:])), shell.title
        assert not any(note.startswith("Caution") for note in shell.footnotes)
    assert not re.search(r"xx|\bNE\b|nan", prose(plan).replace("Brannath", ""))
    assert FROM_THE_DATA not in prose(plan)


@pytest.mark.slow
def test_nothing_of_the_stand_in_shows():
    plan = planned(OF_EVERYTHING)
    assert plan == planned(OF_EVERYTHING, copies=(5, 3))
    assert_has_no_results(plan)

    by_name = {shell.name: shell for shell in reversed(shells(plan))}
    assert "0.0073" not in words(by_name["testing"])
    assert [row[0] for row in by_name["tipping"].body.groups[0].rows] == ["0", "0.75", "1.5"]
    assert "[the δ in High alone, at which superiority is lost, if there is one]" in words(by_name["tipping"])
    assert "Values that were discarded after an event (xx)" in words(by_name["missing"])
    assert "SEX: interaction p = x.xxx F Placebo xx xx xx.xx (xx.xxx)" in words(by_name["subgroups"])
    assert "Value < 7.25" in by_name["responder"].title
    for setting in ("Week 8", "95% CI", "200 imputations", "1000 resamples", "[conclusion]"):
        assert setting in words(by_name["primary"])


@pytest.mark.slow
def test_a_blinded_study_has_the_plan_of_its_final_analysis():
    testing = {"procedure": "sequence", "hypotheses": [{"name": "H", "analysis": "a", "arm": "High"}]}
    study = keys(better="lower", tipping={"High": [0, 1, 1]}, tables={"testing": testing})
    assert planned(study | {"study": study["study"] | {"blind": True}}) == planned(study)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "other", "shown"),
    [
        ("At Week 26, 14 had -0.25.", "At Week 26, 9 had 11.50.", "At Week 26, xx had xx.xx."),
        ("Table 14-3.01: p = 0.310", "Table 14-3.01: p = 0.020", "Table 14-3.01: p = x.xxx"),
        ("It converged.", "It did not converge.", FROM_THE_DATA),
    ],
)
def test_what_differs_between_the_stand_ins_is_masked(text, other, shown):
    assert settled(text, other) == shown


@pytest.mark.slow
def test_the_shells_are_those_of_a_real_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = tomllib.loads(write_demo(tmp_path, "weight").read_text())
    study["study"]["arms"] = {"Placebo": 1, "Drug 5 mg": 1, "Drug 10 mg": 1}
    study["analysis"][0] |= {"imputations": 4, "resamples": 20, "subgroups": ["SEX"]}
    study["report"] = {
        "decimals": 3,
        "footnotes": ["Caution: 12 sites."],
        "outputs": {"policy/primary": {"number": "14.2.1", "title": "Weight"}, "missing": {"number": "14.1"}},
    }
    real = [each for each in make_report(gathered(study, None)).outputs if each.name != "discontinuation-figure"]
    mine = [each for each in shells_of(load_study(study).study) if each.name != "discontinuation-figure"]
    labels = {"Body weight (kg)": "WEIGHT", "Triglycerides (mg/dL)": "TRIG"}

    def by_code(text):
        return re.sub("|".join(map(re.escape, labels)), lambda found: labels[found[0]], text)

    def headings(outputs):
        return [(each.label, each.title, by_code(each.subtitle), each.population) for each in outputs]

    def form(text):
        return re.sub(r"<?-?[\dx]+(?=\.[\dx])|<?-?\d+|xx", "x", re.sub(r"(?<=\.)\d+", lambda m: "x" * len(m[0]), text))

    assert headings(mine) == headings(real)
    of_results = ("summary", "observed", "primary", "visits", "responder", "monte-carlo", "distributions", "tipping")
    pairs = [(shell, table) for shell, table in zip(mine, real, strict=True) if shell.name in of_results]
    assert len(pairs) == 14
    for shell, table in pairs:
        assert [form(each.head) for each in shell.body.columns] == [form(each.head) for each in table.body.columns]
        assert shell.source == table.source
        assert shell.footnotes[-1] == "Caution: 12 sites."
        for own, its in zip(shell.body.groups, table.body.groups, strict=True):
            assert form(own.heading) == form(by_code(its.heading))
            assert [row[0] for row in own.rows] == [row[0] for row in its.rows]
            assert [list(map(bool, row)) for row in own.rows] == [list(map(bool, row)) for row in its.rows]
    shell, table = next(pair for pair in pairs if pair[0].label == "Table 14.2.1")
    assert shell.footnotes == [note for note in table.footnotes if "validation findings" not in note]
    assert shell.body.groups[1].rows[0][1] == "xx.xxx (xx.xxxx)"


@pytest.mark.slow
def test_the_recipes_and_the_demo_have_plans():
    demo = files("rtbmi.templates").joinpath("demo-diabetes.toml").read_text("utf-8")
    recipes = tomllib.loads("\n".join(examples(DOCS / "recipes.md", "toml")))
    recipes["analysis"][0]["detail"] = "brief"
    for study in (tomllib.loads(demo), recipes):
        assert_has_no_results(planned(study))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["last-value", "missing-terms", "testing-graph"])
def test_the_reference_studies_have_plans(name):
    assert_has_no_results(planned(CHECKOUT / "tests" / "reference" / "studies" / f"{name}.toml"))


@pytest.mark.slow
@needs_shared
def test_the_pilot_studys_efficacy_section_has_a_plan():
    plan = planned(SHARED / "section" / "pilot.toml")
    assert_has_no_results(plan)
    assert sum(shell.name == "doses" for shell in shells(plan)) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        keys(arms={"Placebo": 1}, detail="full", visits=["Day 1"]),
        keys(has_baseline=False, response="value", strategy="locf", transform="log", detail="full"),
        keys(estimator="direct", version=1, contrasts={"Gap": {"High": 1, "Low": -1}}, subgroups=["SEX"]),
        keys(analysis_model="mmrm", margin=0.1, better="higher", tipping={"Low": [-1, 0, 1], "Placebo": [0, 1, 1]}),
        keys(visits=list(range(1, 13)), ancillary={"parameters": ["OTHER"]}, response="percent-change"),
    ],
    ids=["one arm", "no baseline", "direct", "refitted", "many visits"],
)
def test_unusual_studies_have_plans(study):
    assert_has_no_results(planned(study))


@pytest.mark.slow
def test_a_users_estimator_has_its_table_words_and_citation(monkeypatch):
    monkeypatch.setattr(estimators, "ESTIMATORS", (*estimators.ESTIMATORS, "medians:MEDIANS"))
    plan = planned(keys(median=True, subgroups=["SEX"]))
    assert_has_no_results(plan)
    (shell,) = (shell for shell in shells(plan) if shell.name == "median")
    assert "Difference in medians (SE) xx.xx (xx.xxx)" in words(shell)
    assert "Each arm's median is taken with no adjustment" in prose(plan)
    assert "McKean and Schrader, 1984. [Complete this citation" in prose(plan)


@pytest.mark.slow
def test_a_population_of_some_arms_has_only_their_columns():
    plan = planned(keys(population={"TRT01P": ["High", "placebo"]}, tables={"report": {"arm_order": ["High"]}}))
    (shell,) = (shell for shell in shells(plan) if shell.name == "primary")
    assert [column.head for column in shell.body.columns] == ["", "High\n(N=xx)", "Placebo\n(N=xx)"]
