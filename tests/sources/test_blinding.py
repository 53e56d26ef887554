"""A blinded study uses no real arm, refuses a file that names one, and goes on when its dummy arms are too few."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtbmi
from blinded import ARMS, EARLY, EVENTS, FINAL, VISITS, blinded, cut, table_of, write
from rtbmi.audit.current import describe
from rtbmi.audit.inputs import analysed_values, input_files
from rtbmi.methods.blinded import dummy_arms
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from trials import wide_trial

pytestmark = pytest.mark.slow


def with_arms(data, arms, sort=False):
    """The data with these arms in every column that might give them away, under usual names and an unusual one."""
    code = pd.Series(arms).map({arm: n for n, arm in enumerate(ARMS)}).to_numpy()
    columns = dict.fromkeys(["TRT01P", "TRT01A", "ARM", "ACTARM"], arms) | {"TRT01PN": code, "TRT01AN": code}
    adsl = data["adsl"].assign(**columns, DOSE=5 * code, AVGDD=5 * code, XQ7=code)
    of_row = data["bds"]["USUBJID"].map(adsl.set_index("USUBJID")["ARM"])
    bds = data["bds"].assign(TRTP=of_row, TRTA=of_row, EXDOSE=of_row.str.len())
    if sort:
        return {"bds": bds.sort_values("TRTP", kind="stable"), "adsl": adsl.sort_values("ARM", kind="stable")}
    return {"bds": bds, "adsl": adsl}


def all_that_is_kept(folder, data):
    """What a run stores of its inputs, what its tasks are given, and what it finds."""
    path = write(folder, blinded(subgroups=["SEX"], tipping={"Drug 5 mg": [0, 1, 0.5]}), data)
    file = load_study(path)
    extract, results = read_data(file), rtbmi.analyze(path)
    tables = extract.tables
    analysed = analysed_values(file.study, validate_study(file, tables).prepared)
    stored = input_files(file.study, tables, analysed), describe(file, extract)["inputs"]
    read = [(table.frame.to_csv(), table.labels, table.notes) for table in tables.by_role.values()]
    found = [value.to_csv() if isinstance(value, pd.DataFrame) else value for value in vars(results).values()]
    return stored, read, found, results.monitoring.to_csv(), results.overdue.to_csv()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("blinded")


@pytest.fixture(scope="module")
def with_no_arms(folder):
    return all_that_is_kept(folder, cut(with_arms=False))


@settings(max_examples=4)
@given(seed=st.integers(0, 2**32 - 1))
def test_permuting_or_dropping_the_arms_changes_nothing(seed, folder, with_no_arms):
    data = cut()
    permuted = np.random.default_rng(seed).permutation(data["adsl"]["TRT01P"].to_numpy())
    assert all_that_is_kept(folder, with_arms(data, permuted)) == with_no_arms


def test_the_order_of_the_rows_does_not_tell_the_arms(folder, with_no_arms):
    data = cut()
    real = data["adsl"]["TRT01P"].to_numpy()
    one, other = (all_that_is_kept(folder, with_arms(data, arms, sort=True)) for arms in (real, real[::-1]))
    assert one == other
    assert one[2][0] == with_no_arms[2][0]  # the table of results


def test_no_finding_quotes_an_arm(tmp_path):
    data = with_arms(cut(), ["Secret"] * len(cut()["adsl"]))
    data["bds"] = pd.concat([data["bds"], data["bds"].iloc[[1]].assign(TRTP="Other secret")])
    for keys in (blinded(), blinded(covariates=["AGEE"])):
        with pytest.raises(rtbmi.InputError) as refusal:
            rtbmi.analyze(write(tmp_path, keys, data))
        assert "ecret" not in str(refusal.value)
        assert "TRT01" not in str(refusal.value)
    assert '"AGE"' in str(refusal.value)  # A column that is not read can still be suggested.


def test_the_numbers_are_those_of_an_open_study_with_the_dummy_arms():
    data = cut()
    results = rtbmi.analyze(blinded(), **data)
    data["adsl"] = data["adsl"].drop(columns="TRT01PN").assign(TRT01P=dummy_arms(data["adsl"]["USUBJID"], ARMS))
    unblinded = rtbmi.analyze(blinded(blind=False), **data)
    assert (len(unblinded.monitoring), len(unblinded.overdue)) == (0, 0)
    opened = unblinded.table
    pd.testing.assert_frame_equal(results.table[opened.columns.drop("conclusion")], opened.drop(columns="conclusion"))


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        (blinded(factors=["TRT01A"]), "key factors"),
        (blinded(covariates=["dose"]), "key covariates"),
        (blinded(ancillary={"covariates": ["AVGDD"]}), "key ancillary.covariates"),
        (blinded(subgroups=["ACTARM"]), "key subgroups"),
        (blinded(strata=["ARMCD"]), "key strata"),
        (blinded(population={"ARM": "Placebo"}), "key population"),
        (blinded(where={"TRTPN": "1"}), "key where"),
        (blinded(events={**EVENTS, "donors": {"factors": ["TRT02P"]}}), "key events.donors.factors"),
        (blinded(factors=["GRP"], top={"columns": {"arm": "GRP"}}), "key factors"),
        (blinded(top={"monitoring": {"site": "TRT01P"}}), "key monitoring.site"),
        (blinded(top={"data": {"bds": {"url_env": "X", "query": "SELECT * FROM t ORDER BY trtp"}}}), "key data.bds"),
        (blinded(factors=["COHORT"]), "column COHORT"),
    ],
)
def test_a_study_file_that_uses_the_arm_is_refused(keys, place):
    data = cut()
    data["adsl"]["COHORT"] = data["adsl"]["TRT01P"]
    with pytest.raises(rtbmi.InputError, match="no real arm may be used") as refusal:
        rtbmi.analyze(keys, **data)
    assert refusal.value.findings[0].place.endswith(place)


def test_what_is_only_like_a_dose_may_be_used():
    data = cut()
    data["adsl"] = data["adsl"].assign(BLDOSE=data["adsl"]["AGE"], DOSEDFL="Y", LSTDOSDT=data["adsl"]["TRTEDT"])
    keys = blinded(covariates=["BLDOSE"], population="DOSEDFL", events={**EVENTS, "date": "LSTDOSDT"})
    assert len(rtbmi.analyze(keys, **data).table)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({**blinded(), "study": {"id": "TEST", "blind": True}}, "key study.arms"),
        (blinded(reference="Control"), 'no arm "Control"'),
        (blinded(contrasts={"Both": {"Drug 1 mg": 1, "Placebo": -1}}), 'no arm "Drug 1 mg"'),
        (blinded(average={"Late": ["Week 30"]}), 'no visit "Week 30"'),
        (blinded(visits=["Wk 4", *VISITS[1:]]), 'no visit "Wk 4"'),
        (blinded(strategy="rbt"), "no strategy"),
        (blinded(factors=["REGION9"]), "REGION9"),
    ],
)
def test_a_fault_that_no_further_data_could_mend_is_still_refused(keys, said):
    with pytest.raises(rtbmi.InputError, match=said):
        rtbmi.analyze(keys, **cut(EARLY))


def test_a_refusal_that_any_split_would_meet_stands_once_no_more_data_will_come():
    def twice_the_age(day):
        data = cut(day)
        data["adsl"]["MONTHS"] = 12 * data["adsl"]["AGE"]
        return rtbmi.analyze(blinded(covariates=["AGE", "MONTHS"]), **data)

    assert "collinear" in repr(twice_the_age("2026-06-01"))
    with pytest.raises(rtbmi.InputError, match="collinear"):
        twice_the_age(FINAL)


def test_a_finished_trial_goes_on_if_its_dummy_arms_or_its_donors_are_too_few():
    data = cut(FINAL)
    few = {name: table[table["USUBJID"] < "DEMO-303-013"] for name, table in data.items()}
    assert "0 of 1 analysis ran" in repr(rtbmi.analyze(blinded(), **few))
    strict = blinded(strategy="retrieved-dropout", events={**EVENTS, "fewest_retrieved": 99})
    assert "too few retrieved dropouts" in repr(rtbmi.analyze(strict, **data))


def test_a_visit_that_a_finished_trial_lacks_is_refused():
    with pytest.raises(rtbmi.InputError, match='no visit "Week 52"'):
        rtbmi.analyze(blinded(visits=[*VISITS, "Week 52"]), **cut(FINAL))


@pytest.mark.parametrize(
    ("day", "said"),
    [("2025-01-06", "No subject has a value"), ("2025-07-11", "Fewer than 2"), ("2025-08-04", "the imputation model")],
)
def test_the_monitoring_goes_on_when_it_is_too_early_to_analyse(day, said):
    results = rtbmi.analyze(blinded(), **cut(day))
    assert results.table.empty
    assert [each for each in results.findings if each.caution == "analysis not run" and said in each.problem]
    assert list(table_of(results, "visits")["enrolled"]) == [len(cut(day)["adsl"])] * len(VISITS)
    assert "0 of 1 analysis ran" in repr(results)


def test_the_other_analyses_run_when_one_is_refused_for_the_split():
    retrieved = {"id": "rd", "based_on": "a", "strategy": "retrieved-dropout"}
    testing = {"procedure": "holm", "hypotheses": [{"name": "H", "analysis": "rd", "arm": "Drug 5 mg"}]}
    results = rtbmi.analyze(blinded(retrieved, top={"testing": testing}), **cut())
    assert set(results.table["analysis"]) == {"a"}
    assert results.testing.empty
    assert "the testing procedure was not run" in repr(results)
    with pytest.raises(rtbmi.InputError, match="was not run"):
        results.imputed("rd")
    with pytest.raises(rtbmi.InputError, match="too few retrieved dropouts"):
        rtbmi.analyze(blinded(retrieved, blind=False), **cut())


def test_every_table_and_figure_of_the_api_says_so_and_concludes_nothing():
    data = cut(FINAL)
    # The outcome follows the dummy arms, so that an open analysis would find an effect.
    is_treated = np.array(dummy_arms(data["bds"]["USUBJID"], ARMS)) != "Placebo"
    data["bds"]["AVAL"] -= is_treated & (data["bds"]["AVISITN"] > 0)
    data["bds"] = data["bds"].drop(columns="CHG")
    testing = {"procedure": "holm", "hypotheses": [{"name": "H", "analysis": "a", "arm": "Drug 5 mg"}]}
    keys = blinded(subgroups=["SEX"], tipping={"Drug 5 mg": [0, 9, 3]}, top={"testing": testing})
    results = pickle.loads(pickle.dumps(rtbmi.analyze(keys, **data)))
    assert results.testing["p_value"].item() < 1e-6
    assert results.testing[["rejected", "decision"]].to_numpy().tolist() == [[False, "blinded"]]
    for table in (results.table, results.subgroups, results.tipping):
        assert table["conclusion"].isna().all()
    assert results.tipping["holds"].isna().all()
    assert results.tipping_points["delta"].isna().all()
    for name in ("table", "subgroups", "tipping", "tipping_points", "testing", "monitoring"):
        assert set(getattr(results, name)["blinded"]) == {"dummy arms"}
    assert set(results.imputed()["BLINDED"]) == {"dummy arms"}
    assert "the arms are dummies" in repr(results)
    assert "DUMMY ARMS" in results.figures("change-figure")[0].svg


def test_wide_data_with_no_adsl_and_no_dates():
    wide = wide_trial().rename(columns={"TRT01P": "GROUP"})
    keys = blinded(visits=["Week 1", "Week 2", "Week 3"], events=None, top={"columns": {"arm": "GROUP"}})
    results = rtbmi.analyze(keys, wide)
    assert results.table.equals(rtbmi.analyze(keys, wide.drop(columns="GROUP")).table)
    last = table_of(results, "visits").iloc[-1]
    assert list(last[["due", "seen", "lost"]]) == [len(wide), wide["Week 3"].count(), wide["Week 3"].isna().sum()]
    assert set(table_of(results, "sites")["site"]) == set(wide["SITE"])


def test_real_arms_that_are_not_the_planned_ones_are_a_warning():
    keys = blinded(blind=False)
    keys["study"]["arms"] = {"Placebo": 1, "Drug 5 mg": 1, "Drug 15 mg": 1}
    (finding,) = [each for each in rtbmi.analyze(keys, **cut()).findings if each.place == "key study.arms"]
    assert '"Drug 10 mg"' in finding.problem
