"""A draft passes `check` and gives the trial that the data hold, or says plainly that it cannot."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from cli import rtbmi
from findings import assert_same_trial, checked, imputations, refusal, with_averages
from rtbmi import InputError
from rtbmi.draft.study_file import make_draft
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from shared import SHARED, needs_shared
from trials import to_bds, wide_trial

pytestmark = pytest.mark.slow

WIDE = wide_trial()
BDS = to_bds(WIDE)
ROLES = ["USUBJID", "TRT01P", "AVISIT", "AVAL", "BASE"]
PLAIN = BDS.drop(columns="PARAMCD")
WEEKS = ["Week 1", "Week 2", "Week 3"]
CANNOT = "NO RIGHT DRAFT CAN BE MADE"


@pytest.fixture(scope="module")
def clean():
    return checked(BDS)


@pytest.fixture
def draft(tmp_path):
    def drafted(bds, adsl=None, parameter=None):
        bds.to_csv(tmp_path / "bds.csv", index=False)
        if adsl is not None:
            adsl.to_csv(tmp_path / "adsl.csv", index=False)
        return make_draft(tmp_path / "bds.csv", None if adsl is None else tmp_path / "adsl.csv", parameter).text

    return drafted


def check(text):
    assert CANNOT not in text, text
    file = load_study(tomllib.loads(text))
    return validate_study(file, read_data(file).tables).prepared["primary"]


def renamed(bds, *names):
    return bds.rename(columns=dict(zip(ROLES, names, strict=False)))


def with_baseline_visit(label):
    rows = PLAIN.drop_duplicates("USUBJID").assign(AVISIT=label, AVAL=lambda bds: bds["BASE"])
    return pd.concat([rows, PLAIN], ignore_index=True)


@pytest.mark.parametrize(
    "names",
    [
        ("subject", "treatment", "visit", "value", "baseline"),
        ("Patient ID", "Treatment Group", "Time Point", "HbA1c", "HbA1c at baseline"),
        ("pt", "rx", "wk", "y", "y0"),
        ("participant_id", "allocation", "redcap_event_name", "madrs", "madrs_bl"),
        ("Nummer", "Behandlung", "Besuch", "Wert", "Basiswert"),
    ],
    ids=lambda names: names[0],
)
def test_other_names_among_decoys(draft, clean, names):
    decoys = {
        "TRTEDT": "2025-03-31",
        "AGE_GROUP": np.where(BDS["AGE"] > 60, "old", "young"),
        "VISIT_DATE": pd.Timestamp("2025-01-01") + pd.to_timedelta(BDS.index % 50, "D"),
        "SCORE_CHG": BDS["AVAL"] - BDS["BASE"],
        "DERIVED_VALUE": 100 * (BDS["AVAL"] / BDS["BASE"] - 1),
        "BASELINE_AGE": BDS["AGE"],
    }
    bds = renamed(PLAIN, *names)
    bds = pd.concat([bds.iloc[:, :1], pd.DataFrame(decoys), bds.iloc[:, 1:]], axis=1)
    assert_same_trial(check(draft(bds)), clean)


@pytest.mark.parametrize(
    ("labels", "baseline"),
    [
        (WEEKS, "Baseline"),
        (WEEKS, "Day 1"),
        (["Day 10", "Week 4", "Month 3"], "BL"),
        ([2, 8, 12], 0),
        (["first", "middle", "end"], "Pre"),
    ],
)
def test_the_baseline_as_a_visit_and_the_order_of_visits(draft, clean, labels, baseline):
    bds = with_baseline_visit(baseline).drop(columns="BASE")
    bds["AVISIT"] = bds["AVISIT"].map(dict(zip(WEEKS, labels, strict=True))).astype(object).fillna(baseline)
    assert_same_trial(check(draft(renamed(bds, "id", "arm", "time", "score"))), clean)


def test_a_visit_whose_values_are_the_baselines_is_left_out(draft, clean):
    assert_same_trial(check(draft(with_baseline_visit("Day 1"))), clean)


@pytest.mark.parametrize("column", ["LBTESTCD", "measure", "what"])
def test_a_parameter_column_of_another_name(draft, clean, column):
    other = PLAIN.assign(AVAL=PLAIN["AVAL"] * 4, BASE=PLAIN["BASE"] * 4, **{column: "WEIGHT"})
    bds = renamed(pd.concat([PLAIN.assign(**{column: "SCORE"}), other]), "id", "arm", "visit", "result", "base")
    assert_same_trial(check(draft(bds[::-1], parameter="score")), clean)
    text = draft(bds)
    if column == "what":  # nothing says that it lists parameters, or which is meant
        assert CANNOT in text
        text = text.replace(CANNOT, "").replace('# where = { WHAT = "SCORE" }\n', 'where = { WHAT = "SCORE" }\n')
    assert_same_trial(check(text), clean)


@pytest.mark.parametrize(
    "names",
    [
        ("BASE", *WEEKS),
        ("hamd17_w0", "hamd17_w2", "hamd17_w8", "hamd17_w12"),
        ("score_baseline", "score_day10", "score_week4", "score_month3"),
        ("bl", "v1", "v2", "v3"),
    ],
    ids=lambda names: names[0],
)
def test_wide_data(draft, clean, names):
    changes = {f"chg_{k}": WIDE[week] - WIDE["BASE"] for k, week in enumerate(WEEKS, 1)}
    wide = WIDE.assign(**changes).rename(columns=dict(zip(["BASE", *WEEKS], names, strict=True)))
    assert_same_trial(check(draft(renamed(wide, "id", "group").iloc[:, ::-1])), clean)


def test_before_and_after(draft):
    wide = WIDE[["USUBJID", "TRT01P", "AGE", "BASE", "Week 3"]].set_axis(["id", "arm", "age", "pre", "post"], axis=1)
    assert_same_trial(check(draft(wide)), checked(BDS, visits=["Week 3"]))


def test_aval_is_passed_over_if_it_is_another_columns_change(draft, clean):
    assert_same_trial(check(draft(PLAIN.assign(SCORE=PLAIN["AVAL"], AVAL=PLAIN["AVAL"] - PLAIN["BASE"]))), clean)


def test_repeated_rows(draft, clean):
    averaged = with_averages(BDS)
    assert_same_trial(check(draft(averaged.assign(ANL01FL=np.where(averaged["DTYPE"] == "AVERAGE", "Y", "")))), clean)
    stacked, _ = imputations(BDS, ".imp")
    assert_same_trial(check(draft(pd.concat([stacked, BDS.assign(**{".imp": 0})]))), clean)


@pytest.mark.parametrize("column", ["BASE", "SCOREBL"])
def test_a_baseline_in_adsl_is_not_counted_as_missing(draft, column):
    adsl = WIDE[["USUBJID", "TRT01P", "BASE"]].rename(columns={"BASE": column})
    assert len(check(draft(BDS[3:], adsl)).trial.subjects) == 80
    assert "Subjects with no baseline value: 1." in draft(BDS[3:], adsl.assign(**{column: adsl[column] * 2}))


@pytest.mark.parametrize(
    ("bds", "cause"),
    [
        (imputations(BDS, "draw")[0], "already imputed"),
        (BDS.assign(CHANGE=BDS["AVAL"] - BDS["BASE"]).drop(columns="AVAL"), "CHANGE holds changes"),
        (with_averages(BDS).query("DTYPE == ''"), "No `where` leaves one row"),
        (BDS.drop(columns="BASE"), "No column is evidently the baseline"),
        (BDS.drop(columns="TRT01P").assign(TRTEDT="2025-03-31"), "No column is evidently the arm"),
    ],
    ids=["imputed", "changes", "repeats", "no baseline", "no arm"],
)
def test_where_no_draft_is_right_it_says_so(draft, capsys, bds, cause):
    text = draft(bds)
    assert CANNOT in text
    assert "where" not in tomllib.loads(text)["analysis"][0]
    assert cause in capsys.readouterr().err


def test_events_are_shown_as_comments_that_work(draft):
    stopped = WIDE["Week 3"].isna()
    adsl = WIDE[["USUBJID", "TRT01P"]].assign(
        last_dose_date=np.where(stopped, "2025-01-02", "2025-01-03"),
        stop_reason=np.where(stopped, "Did not complete", "Completed treatment"),
    )
    text = draft(BDS.assign(visit_date="2025-01-0" + BDS["AVISIT"].str[-1]), adsl)
    assert "events" not in tomllib.loads(text)["analysis"][0]
    start = text.index("# [analysis.events]")
    used = text[:start] + re.sub(r"(?m)^# ", "", text[start:])
    assert tomllib.loads(used)["analysis"][0]["events"]["no_event"] == ["Completed treatment"]
    assert check(used).trial.events.reason[1] == adsl["stop_reason"][1]
    assert "analysis.events" not in draft(BDS)


@needs_shared
def test_the_antidepressant_trial():
    drafted = tomllib.loads(make_draft(SHARED / "data" / "antidepressant.sas7bdat", None, None).text)
    assert drafted["columns"] == tomllib.loads((SHARED / "studies" / "antidepressant.toml").read_text())["columns"]


def test_imputed_copies_that_no_column_marks(draft):
    """The first copy is the observed data, but no `where` could choose it."""
    missing, rng = BDS["AVAL"].isna(), np.random.default_rng(0)
    endpoints = BDS[BDS["AVISIT"] == "Week 3"]
    copies = [endpoints.assign(AVAL=BDS["AVAL"].mask(missing, rng.normal(20, 3, len(BDS)))) for _ in range(3)]
    stacked = pd.concat([endpoints, *copies])
    assert CANNOT in draft(stacked)
    with pytest.raises(InputError, match="already imputed"):
        checked(stacked, visits=["Week 3"])


def beside(other, column, right, wrong):
    """The trial under the label `right`, after a series of other values under `wrong`."""
    return pd.concat(
        [other.assign(AVAL=other["AVAL"] + 2, BASE=other["BASE"] + 1, **{column: wrong}), BDS.assign(**{column: right})]
    )


@pytest.mark.parametrize(
    ("column", "right", "wrong"),
    [
        ("AFEYE", "Study Eye", "Fellow Eye"),
        ("KNEE", "Treated", "Not treated"),
        ("LIMB", "Target", "Contralateral"),
        ("STUDYEYE", "Y", "N"),
    ],
)
@pytest.mark.parametrize("other", [BDS, BDS.assign(AVAL=BDS["AVAL"].fillna(20))], ids=["alike", "fuller"])
def test_the_treated_side_is_chosen_or_none(draft, clean, column, right, wrong, other):
    bds = beside(other, column, right, wrong)
    text = draft(bds)
    if CANNOT not in text:
        assert_same_trial(check(text), clean)
    assert (CANNOT in text) == (other is not BDS and column != "AFEYE")
    assert f'{column} = "{wrong}"' not in text + refusal(bds)


@pytest.mark.parametrize(
    ("column", "one", "other"), [("EYE", "Right", "Left"), ("BASETYPE", "WORST", "LAST"), ("READER", 2, 1)]
)
def test_a_choice_with_no_evidence_is_left_open(draft, column, one, other):
    bds = beside(BDS, column, one, other)
    text = draft(bds)
    assert CANNOT in text
    assert "where" not in tomllib.loads(text)["analysis"][0]
    for value in (one, other):
        assert f'\n# where = {{ {column} = "{value}" }}\n' in text
        assert f'where = {{ {column} = "{value}" }}' in refusal(bds)


def test_a_timepoint_is_chosen_by_the_datas_own_order(draft, clean):
    standing_first = beside(BDS, "ATPT", "SUPINE", "STANDING")
    assert '"SUPINE" is the first in the order of the rows' in draft(standing_first[::-1]).replace("\n# ", " ")
    assert_same_trial(check(draft(standing_first[::-1])), clean)
    numbered = standing_first.assign(ATPTN=np.where(standing_first["ATPT"] == "SUPINE", 1, 2))
    assert_same_trial(check(draft(numbered)), clean)
    average = BDS.assign(AVAL=BDS["AVAL"] + 1, BASE=np.nan, DTYPE="AVERAGE")
    assert_same_trial(check(draft(pd.concat([average, numbered]))), clean)


@pytest.mark.parametrize(
    ("arms", "reference"),
    [
        (("A", "B"), ""),
        ((1, 2), ""),
        (("Placebo A", "Placebo B"), ""),
        (("Placebo + MTX", "Drug + placebo"), "Placebo + MTX"),
        (("0 mg", "10 mg"), "0 mg"),
    ],
)
def test_the_reference_is_not_the_first_in_the_alphabet(draft, arms, reference):
    text = draft(BDS.assign(TRT01P=BDS["TRT01P"].map(dict(zip(["Placebo", "Active"], arms, strict=True)))))
    assert tomllib.loads(text)["analysis"][0]["reference"] == reference
    assert (CANNOT in text) == (not reference)


def test_tied_visit_numbers_are_settled_by_the_labels(draft):
    labels = {"Week 1": "Week 4", "Week 2": "Week 8", "Week 3": "Week 10 (T)"}
    text = draft(BDS.assign(AVISIT=BDS["AVISIT"].map(labels), AVISITN=np.where(BDS["AVISIT"] == "Week 1", 5, 8))[::-1])
    assert tomllib.loads(text)["analysis"][0]["visits"] == list(labels.values())
    assert "in the order of AVISITN, then the numbers in their names" in text


def test_visits_that_were_numbered_by_the_alphabet(draft):
    labels = BDS["AVISIT"].map({"Week 1": "Week 4", "Week 2": "Week 8", "Week 3": "Week 12"})
    text = draft(BDS.assign(AVISIT=labels, AVISITN=labels.rank(method="dense")))
    assert tomllib.loads(text)["analysis"][0]["visits"] == ["Week 4", "Week 8", "Week 12"]


@pytest.mark.parametrize("day", ["VISIT.DATE", "VISITDAY", "Week"])
def test_a_study_day_is_not_the_visit(draft, clean, day):
    number = BDS["AVISIT"].str[-1].astype(int)
    days = 14 * number + np.random.default_rng(0).choice([-1, 0, 0, 0, 1], len(BDS))
    assert_same_trial(check(draft(PLAIN.assign(**{day: days, "VISIT.NUMBER": number}).drop(columns="AVISIT"))), clean)


def test_subjects_numbered_within_each_site(draft):
    number = BDS["USUBJID"].str[1:].astype(int)
    text = draft(renamed(PLAIN.assign(USUBJID=number % 15, SITE=number // 15), "id", "treat", "week", "score", "base"))
    assert "ID repeats across SITE" in text
    assert tomllib.loads(text)["columns"]["arm"] == "TREAT"


@pytest.mark.parametrize("places", [0, 2])
def test_wide_data_with_no_identifier(draft, places):
    wide = WIDE[["BASE", *WEEKS, "TRT01P"]].round(places)
    data = check(draft(wide.set_axis(["score.pre", "score.2m", "score.3m", "score.5m", "treatment"], axis=1)))
    np.testing.assert_array_equal(data.trial.outcome, wide[WEEKS])
    np.testing.assert_array_equal(data.trial.baseline, wide["BASE"])


def test_wide_data_with_no_identifier_are_offered_a_subgroup(draft):
    wide = WIDE[["BASE", *WEEKS, "TRT01P"]].assign(SEX=np.resize(["F", "F", "F", "M", "M"], len(WIDE)))
    text = draft(wide.set_axis(["score.pre", "score.2m", "score.3m", "score.5m", "treatment", "sex"], axis=1))
    assert '# subgroups = ["SEX"]' in text
    check(text.replace("# subgroups =", "subgroups ="))


def test_the_exit_status_says_whether_the_draft_passes(tmp_path):
    BDS.to_csv(tmp_path / "sound.csv", index=False)
    beside(BDS, "EYE", "Right", "Left").to_csv(tmp_path / "open.csv", index=False)
    assert rtbmi("init", tmp_path / "sound.csv").returncode == 0
    left_open = rtbmi("init", tmp_path / "open.csv")
    assert left_open.returncode == 2
    assert CANNOT in left_open.stdout
