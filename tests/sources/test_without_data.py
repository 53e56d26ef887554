"""A study file is checked with no data, and refused only for what any data would meet."""

import pytest

from rtbmi.schemas.findings import InputError
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.without_data import check_without_data
from sap import keys


def checked(study):
    return check_without_data(load_study(study))


def with_hypothesis(**own):
    return keys(tables={"testing": {"procedure": "holm", "hypotheses": [{"name": "H", "analysis": "a", **own}]}})


@pytest.mark.parametrize(
    ("study", "place", "problem"),
    [
        (keys(reference="Plcebo"), "key reference", 'no arm "Plcebo"'),
        (keys(margin=1), "key margin", "direction of benefit"),
        (keys(lead="ranks"), "key lead", "has no key ranks"),
        (keys(dataset="labs"), "key dataset", 'no dataset "labs"'),
        (keys(delta={"Mid": 1}), "key delta", 'no arm "Mid"'),
        (keys(tipping={"Mid": [0, 1, 1]}), "key tipping", 'no arm "Mid"'),
        (keys(contrasts={"C": {"Mid": 1, "Low": -1}}), "key contrasts.C", 'no arm "Mid"'),
        (keys(average={"Late": ["Week 9"]}), "key average.Late", 'no visit "Week 9"'),
        (keys(doses={"Placebo": 0, "Low": 1}), "key doses", 'no dose for "High"'),
        (keys(strategy="jr", borrow_from="Mid"), "key borrow_from", 'no arm "Mid"'),
        (keys(strategy="jr", ancillary={"parameters": ["X"]}), "key ancillary.parameters", "reference-based"),
        (keys(estimator="mmrm", mmrm={"by_visit": ["AGE"]}), "key mmrm.by_visit", '"AGE"'),
        (keys(ranks=True, arms={"Placebo": 1}), "key ranks", "two arms"),
        (keys(estimator="mmrm", tables={"output": {"imputed": "csv"}}), "key output.imputed", "imputes nothing"),
        (keys(tables={"report": {"arm_order": ["Mid"]}}), "key report.arm_order", 'no arm "Mid"'),
        (keys(tables={"report": {"outputs": {"primry": {}}}}), "key report.outputs", 'no output "primry"'),
        (keys(arms={"Placebo": 1} | {str(n): 1 for n in range(20)}), "key study.arms", "the limit is 20"),
        (with_hypothesis(arm="Mid"), "key arm", '"Mid"'),
        (with_hypothesis(arm="Low", test="non-inferiority"), "key test", "no margin"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_the_settings_is_refused(study, place, problem):
    with pytest.raises(InputError) as raised:
        checked(study)
    (finding,) = raised.value.findings
    assert finding.file == "study"
    assert finding.place.endswith(place)
    assert problem in finding.problem
    assert finding.remedy


@pytest.mark.parametrize(
    "study",
    [
        keys(bounds=[1000, 2000], pmm_donors=5000),
        keys(strategy="retrieved-dropout", events={"date": "TRTEDT", "fewest_retrieved": 900}),
        keys(imputations=100_000, tables={"output": {"imputed": "xpt"}}),
        keys(ranks=True, missing_baseline="mean"),
    ],
)
def test_what_only_the_stand_in_could_not_carry_is_not_refused(study):
    assert checked(study) == []


@pytest.mark.parametrize(
    ("own", "arms"),
    [
        ({}, '"Placebo", "[Active arm]"'),
        (
            {"contrasts": {"C": {"A": 1, "B": -1}}, "tipping": {"C": [0, 1, 1], "D": [0, 1, 1]}},
            '"Placebo", "A", "B", "D"',
        ),
        ({"doses": {"X": 1, "placebo": 0}}, '"placebo", "X"'),
    ],
)
def test_without_the_list_of_arms_other_keys_give_them(own, arms):
    (finding,) = checked(keys(arms={}, **own))
    assert (finding.severity, finding.place) == ("warning", "key study.arms")
    assert finding.problem.endswith(f"imply: {arms}.")
