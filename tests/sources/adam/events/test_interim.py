"""A cut of a trial that is under way."""

import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from worlds import World, study

import rtbmi
from ordinary import EVENTS, EXACT, analysed, keys_in, row_of, trial_of, warnings_of
from rtbmi.draft.study_file import make_draft
from trials import toml

pytestmark = pytest.mark.slow

WORLD = World((60, 60), (0, -1.5), stopping=(0.2, 0.2))
DRAWN, CUT = trial_of(WORLD, not_yet_due=0.3)
BDS, ADSL = CUT
NUMBERS = ["estimate", "se", "lower", "upper"]
RULE = {"of": "change", "op": "<=", "threshold": -8}


def due_by(cut):
    endpoints = BDS.query("AVISIT == 'Week 12'").merge(ADSL)
    return ADSL["TRTSDT"] + (endpoints["ADT"] - endpoints["TRTSDT"]).median() <= cut


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"events": EVENTS, "strategy": "jr", "subgroups": ["SEX"]},
        {"events": EVENTS, "responder": RULE | {"missing": "non-responder"}},
        {"estimator": "mmrm"},
    ],
    ids=["plain", "jump", "responders", "mmrm"],
)
def test_exclude_is_the_analysis_of_those_who_started_in_time(keys):
    cut = BDS["ADT"].max() - pd.Timedelta(days=5)  # by which all who were due had come
    is_due, settings = due_by(cut), study(imputations=5, resamples=20, not_yet_due="exclude", **keys)
    settings["study"]["data_cut"] = cut.date()
    results = rtbmi.analyze(settings, *CUT)

    flagged = ADSL.assign(DUEFL=np.where(is_due, "Y", "N"))
    expected = analysed((BDS, flagged), imputations=5, resamples=20, population="DUEFL", **keys)
    pd.testing.assert_frame_equal(results.table, expected.table)
    pd.testing.assert_frame_equal(results.subgroups, expected.subgroups)
    assert (ADSL["EOTSTT"][~is_due] == "DISCONTINUED").any()  # early dropouts go too
    assert f"{(~is_due).sum()} subjects are left out" in results.cautions["a"][0].problem


@pytest.mark.parametrize("strategy", ["rtb", "washout", "bocf"])
def test_mar_is_the_analysis_that_gives_ongoing_subjects_that_strategy(strategy):
    by_status = {"reason": "EOTSTT", "strategies": {"ONGOING": "mar"}}
    expected = analysed(CUT, strategy=strategy, events=by_status, not_yet_due="ignore", **EXACT)
    results = analysed(CUT, strategy=strategy, not_yet_due="mar", **EXACT)
    np.testing.assert_allclose(results.table[NUMBERS], expected.table[NUMBERS])
    assert [finding.caution for finding in warnings_of(results)] == ["interim results"]


def test_a_latest_dose_is_no_last_dose():
    latest_visit = ADSL["USUBJID"].map(BDS.groupby("USUBJID")["ADT"].max())
    so_far = ADSL.assign(TRTEDT=ADSL["TRTEDT"].fillna(latest_visit - pd.Timedelta(days=10)))
    keys = {"events": EVENTS | {"after": "discard"}, "not_yet_due": "mar", **EXACT}
    pd.testing.assert_frame_equal(analysed((BDS, so_far), **keys).table, analysed(CUT, **keys).table)


def test_an_ongoing_subject_is_no_non_responder():
    rule = RULE | {"missing": "non-responder"}
    as_final, under_mar = (
        row_of(analysed(CUT, responder=rule, not_yet_due=choice), "proportion").estimate for choice in ("ignore", "mar")
    )
    is_waiting = (ADSL["EOTSTT"] == "ONGOING")[DRAWN.arm == 1].mean()
    assert as_final + 0.5 * is_waiting < under_mar <= as_final + is_waiting  # most of them respond to this drug
    with pytest.raises(rtbmi.InputError, match="needs drawn values"):
        analysed(CUT, responder=rule, not_yet_due="mar", **EXACT)


def test_version_3_refuses_to_guess_and_earlier_versions_warn():
    with pytest.raises(rtbmi.InputError, match="key not_yet_due: The data look interim"):
        analysed(CUT, **EXACT)
    results = analysed(CUT, version=2, **EXACT)
    (warning,) = warnings_of(results)
    pd.testing.assert_frame_equal(results.table, analysed(CUT, version=2, not_yet_due="ignore", **EXACT).table)

    mended = row_of(analysed(CUT, version=2, **EXACT, **keys_in(warning.remedy)))
    true = -15 * (~DRAWN.stopped[DRAWN.arm == 1]).mean()
    assert mended.lower < true < mended.upper
    assert abs(row_of(results).estimate) < 0.85 * abs(mended.estimate)


@pytest.mark.parametrize("choice", ["exclude", "mar", "ignore"])
def test_with_final_data_the_key_does_nothing(choice):
    _, (bds, adsl) = trial_of(WORLD)
    in_extension = adsl.assign(EOSSTT="ONGOING")  # dropouts too are still followed, long after their endpoint
    bds.loc[len(bds)] = ["S00000", "SCORE", "Week 52", bds["ADT"].max() + pd.Timedelta(days=99), 50, bds["BASE"][0]]
    results = analysed((bds, in_extension), not_yet_due=choice, **EXACT)
    pd.testing.assert_frame_equal(results.table, analysed((bds, adsl), **EXACT).table)
    assert not warnings_of(results)


@pytest.mark.parametrize(
    "column, word", [("EOSSTT", "Ongoing"), ("DCTREAS", "STILL ON TREATMENT"), ("EOT01STT", "ongoing")]
)
def test_other_columns_and_words_for_ongoing(column, word):
    status = ADSL["EOTSTT"].replace("ONGOING", word)
    results = analysed((BDS, ADSL.drop(columns="EOTSTT").assign(**{column: status})), not_yet_due="mar", **EXACT)
    pd.testing.assert_frame_equal(results.table, analysed(CUT, not_yet_due="mar", **EXACT).table)


def test_ongoing_subjects_with_no_dates_or_no_status_are_a_warning():
    for data in ((BDS.drop(columns="ADT"), ADSL), (BDS, ADSL.drop(columns="EOTSTT"))):
        (warning,) = warnings_of(analysed(data, **EXACT))
        assert warning.caution == "data may be interim"
        assert "not_yet_due" in warning.remedy


def write(frame, path):
    if path.suffix == ".xpt":
        pyreadstat.write_xport(frame, path, file_format_version=5, table_name="DATA")
    else:
        {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".xlsx": frame.to_excel}[path.suffix](path, index=False)
    return path


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "xpt"])
def test_every_format_shows_it_and_init_drafts_the_key(form, tmp_path):
    bds, adsl = write(BDS, tmp_path / f"bds.{form}"), write(ADSL, tmp_path / f"adsl.{form}")
    (tmp_path / "study.toml").write_text(toml(study(**EXACT) | {"data": {"bds": bds.name, "adsl": adsl.name}}))
    with pytest.raises(rtbmi.InputError, match="The data look interim"):
        rtbmi.analyze(tmp_path / "study.toml")

    draft = tomllib.loads(make_draft(bds, adsl, None).text)
    assert (draft["version"], draft["analysis"][0]["not_yet_due"]) == (3, "exclude")
    draft["analysis"][0] |= EXACT
    expected = analysed(CUT, not_yet_due="exclude", **EXACT)
    np.testing.assert_allclose(rtbmi.analyze(draft).table[NUMBERS], expected.table[NUMBERS])


def test_those_who_have_only_just_started_need_no_baseline_to_be_left_out():
    newest = ADSL["USUBJID"][~due_by(BDS["ADT"].max())]
    no_row_yet = BDS[~(BDS["USUBJID"].isin(newest) & (BDS["AVISIT"] == "Baseline"))]
    assert no_row_yet["USUBJID"].nunique() < len(ADSL)
    results = analysed((no_row_yet, ADSL), not_yet_due="exclude", **EXACT)
    pd.testing.assert_frame_equal(results.table, analysed(CUT, not_yet_due="exclude", **EXACT).table)


def test_later_visits_show_that_the_last_to_start_was_due():
    _, (bds, adsl) = trial_of(WORLD)
    dropout = adsl.index[adsl["EOTSTT"] == "DISCONTINUED"][0]
    adsl.loc[dropout, "TRTSDT"] = bds["ADT"].max() - pd.Timedelta(days=30)
    adsl["EOSSTT"] = "ONGOING"
    with pytest.raises(rtbmi.InputError, match="look interim"):
        analysed((bds, adsl), **EXACT)

    extension = bds.query("AVISIT == 'Week 12'").assign(
        AVISIT="Week 26", ADT=lambda b: b["ADT"] + pd.Timedelta(days=98)
    )
    assert not analysed((pd.concat([bds, extension]), adsl), **EXACT).cautions["a"]
