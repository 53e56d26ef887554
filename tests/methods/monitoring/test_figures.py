"""The figures of a blinded trial, against a count made subject by subject."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rtbmi
from blinded import EARLY, EVENTS, FINAL, LATER, MIDWAY, VISITS, blinded, cut, table_of
from rtbmi.methods.monitoring.feasibility import total_needed

STATES = ["due", "seen", "overdue", "missed", "lost"]


def slowly(data, day, grace=7):
    """A row for each subject and visit, with where it stands."""
    adsl, bds = data["adsl"].set_index("USUBJID"), data["bds"]
    rows = []
    for k, visit in enumerate(VISITS):
        at_visit = bds[bds["AVISIT"] == visit]
        days = (at_visit["ADT"] - at_visit["USUBJID"].map(adsl["TRTSDT"])).dt.days
        usual = round(days.median()) if len(days) else 7 * int(visit.split()[1])
        later = set(bds["USUBJID"][bds["AVISIT"].isin(VISITS[k + 1 :])])
        for subject, row in adsl.iterrows():
            is_closed = (pd.Timestamp(day) - row["TRTSDT"]).days > usual + grace
            if subject in set(at_visit["USUBJID"]):
                state = "seen"
            elif subject in later:
                state = "missed"
            elif not is_closed:
                state = "not due"
            else:
                state = "lost" if row["EOSSTT"] == "DISCONTINUED" else "overdue"
            rows.append((subject, row["SITEID"], row["DCTREAS"], visit, state, is_closed))
    return pd.DataFrame(rows, columns=["subject", "site", "reason", "visit", "state", "is_closed"])


def counts(states):
    return [(states != "not due").sum(), *((states == state).sum() for state in STATES[1:])]


def monitored(day, data=None, top=None, **keys):
    keys = blinded(top=top, **keys)
    keys["study"]["data_cut"] = day
    return rtbmi.analyze(keys, **(data or cut(day)))


@pytest.mark.slow
@settings(max_examples=6)
@given(st.dates(pd.Timestamp("2025-01-10").date(), pd.Timestamp("2026-08-01").date()), st.sampled_from([0, 7, 30]))
def test_every_count_at_any_cut(day, grace):
    data = cut(str(day))
    results, slow = monitored(str(day), data, {"monitoring": {"grace_days": grace}}), slowly(data, day, grace)
    for row in table_of(results, "visits").to_dict("records"):
        assert [row[state] for state in STATES] == counts(slow["state"][slow["visit"] == row["visit"]])
        assert row["enrolled"] == len(data["adsl"])
    sites = table_of(results, "sites")
    assert len(sites) == len(VISITS) * data["adsl"]["SITEID"].nunique()
    for row in sites.to_dict("records"):
        own = slow[(slow["visit"] == row["visit"]) & (slow["site"] == row["site"])]
        assert [row[state] for state in STATES] == counts(own["state"])
    assert set(results.overdue["subject"]) == set(slow["subject"][slow["state"] == "overdue"])


@pytest.mark.slow
def test_discontinuations_the_sd_and_the_dropout_rate():
    data = cut()
    results, slow = monitored(MIDWAY, data), slowly(data, MIDWAY).query("visit == 'Week 26'")
    reasons = table_of(results, "discontinuations").set_index("reason")
    assert set(reasons.index) == set(slow["reason"].dropna())
    for reason, own in slow.groupby("reason"):
        assert list(reasons.loc[reason, ["discontinued", "due", "seen"]]) == [len(own), *counts(own["state"])[:2]]

    (now,) = table_of(results, "trend").to_dict("records")
    endpoints = data["bds"].query("AVISIT == 'Week 26'")
    assert now["sd"] == pytest.approx((endpoints["AVAL"] - endpoints["BASE"]).std(), rel=1e-12)
    assert now["dropout_rate"] == (slow["state"][slow["is_closed"]] != "seen").mean()
    assert now["early"] > 0  # and these would have lowered it


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "response"),
    [
        ({"response": "percent-change"}, lambda y, x: 100 * (y - x) / x),
        ({"transform": "log"}, lambda y, x: np.log(y / x)),
        ({"response": "value"}, lambda y, x: y),
    ],
)
def test_the_sd_is_on_the_scale_that_is_analysed(keys, response):
    endpoints = cut()["bds"].query("AVISIT == 'Week 26'")
    sd = table_of(monitored(MIDWAY, **keys), "trend")["sd"].item()
    assert sd == pytest.approx(response(endpoints["AVAL"], endpoints["BASE"]).std(), rel=1e-12)


@pytest.mark.slow
def test_who_is_to_be_called():
    data = cut()
    overdue = monitored(MIDWAY, data).overdue.set_index("subject")
    start = data["adsl"].set_index("USUBJID")["TRTSDT"][overdue.index]
    weeks = overdue["visits"].str.extract(r"Week (\d+)")[0].astype(int)
    assert ((pd.to_datetime(overdue["first_due"]) - start).dt.days - 7 * weeks).abs().max() <= 1
    assert (pd.Timestamp(MIDWAY) - pd.to_datetime(overdue["first_due"])).dt.days.equals(overdue["days_overdue"])

    # One who has stopped treatment is still called, but nobody calls the dead.
    stopped, dead = overdue.index[:2]
    data["adsl"].loc[data["adsl"]["USUBJID"] == stopped, ["EOTSTT", "DCTREAS"]] = "DISCONTINUED", "MOVED"
    data["adsl"]["DTHFL"] = np.where(data["adsl"]["USUBJID"] == dead, "Y", "")
    again = monitored(MIDWAY, data).overdue.set_index("subject")
    assert again.loc[stopped, "stopped_treatment"] == "MOVED"
    assert set(overdue.index) - set(again.index) == {dead}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dropped", "said"),
    [
        (["EOSSTT"], "all who stopped count as lost"),
        (["EOSSTT", "EOTSTT", "DCTREAS"], "No column tells who has left"),
        (["TRTSDT", "TRTEDT", "EOSDT", "ADT"], "nobody is counted as overdue"),
    ],
)
def test_what_the_data_cannot_tell_is_a_warning(dropped, said):
    data = {name: table.drop(columns=dropped, errors="ignore") for name, table in cut().items()}
    results = monitored(MIDWAY, data, events=None)
    assert [finding.severity for finding in results.findings if said in finding.problem] == ["warning"]
    assert ("dropout_rate" in table_of(results, "trend")) == ("ADT" not in dropped)


@pytest.mark.slow
def test_spellings_of_one_reason_or_status_count_together():
    data = cut()
    some = data["adsl"].index[::3]
    for column, respelled in (("DCTREAS", lambda text: text.replace(" ", "\xa0")), ("EOSSTT", str.lower)):
        data["adsl"].loc[some, column] = data["adsl"].loc[some, column].map(respelled, na_action="ignore")
    data["adsl"] = data["adsl"].replace("ONGOING", "ＯＮＧＯＩＮＧ")
    assert monitored(MIDWAY, data).monitoring.replace("\xa0", " ", regex=True).equals(monitored(MIDWAY).monitoring)


def test_a_column_of_sites_that_is_named_must_be_there():
    assert set(table_of(monitored(EARLY, top={"monitoring": {"site": "sex"}}), "sites")["site"]) == {"F", "M"}
    with pytest.raises(rtbmi.InputError, match=r'named "SITEIDD".*Did you mean "SITEID"\? Set monitoring\.site'):
        monitored(EARLY, top={"monitoring": {"site": "SITEIDD"}})


@pytest.mark.slow
def test_a_stale_data_cut_is_a_warning():
    assert any("dated after study.data_cut" in each.problem for each in monitored(MIDWAY, cut(LATER)).findings)


# --- Feasibility


@given(st.integers(1, 12), st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_the_total_that_is_needed(each, ratio):
    shares = np.array(ratio) / sum(ratio)
    total = total_needed(each, list(shares))
    assert stats.binom.cdf(each - 1, total, shares).sum() <= 0.05 < stats.binom.cdf(each - 1, total - 1, shares).sum()
    splits = np.random.default_rng(0).multinomial(total, shares, 20_000)
    assert (splits.min(axis=1) < each).mean() <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 20_000)


@pytest.mark.slow
def test_retrieved_dropouts_are_counted_and_projected():
    def retrieved(day, **events):
        results = monitored(day, strategy="retrieved-dropout", events={**EVENTS, **events})
        return table_of(results, "feasibility").iloc[0]

    adsl = cut(FINAL)["adsl"]
    in_the_end = (adsl["DCTREAS"].notna() & (adsl["EOSSTT"] == "COMPLETED")).sum()
    final, later, midway = retrieved(FINAL), retrieved(LATER), retrieved(MIDWAY)
    assert (final["seen"], final["projected"], final["verdict"]) == (in_the_end, in_the_end, "enough")
    assert final["needed"] == total_needed(5, [1 / 3] * 3)  # An intercept and the baseline, and three more.
    assert (later["verdict"], midway["verdict"]) == ("on course", "too few")
    assert retrieved(EARLY)["verdict"] == "too early to tell"
    assert retrieved(MIDWAY, donors={"pooled_arms": True})[["needed", "verdict"]].tolist() == [5, "enough"]
    assert retrieved(FINAL, fewest_retrieved=20)["verdict"] == "too few"


@pytest.mark.slow
def test_empty_strata_and_subgroups():
    data = cut(FINAL)
    adsl = data["adsl"]
    adsl.loc[adsl["REGION1"] == "Asia", "SEX"] = "F"
    adsl["AGEGR1"] = "<75"
    adsl.loc[adsl.index[adsl["EOSSTT"] == "DISCONTINUED"][:2], "AGEGR1"] = "75-84"
    testing = {"name": "H", "analysis": "a", "arm": "Drug 5 mg", "subgroup": "AGEGR1", "level": "85+"}
    top = {"testing": {"procedure": "holm", "hypotheses": [testing]}}
    results = monitored(FINAL, data, top, strata=["REGION1", "SEX"], subgroups=["AGEGR1"])
    verdicts = table_of(results, "feasibility").set_index("group")["verdict"]
    assert set(verdicts.index[verdicts == "empty"]) == {"REGION1 = Asia, SEX = M", "AGEGR1 = 75-84", "AGEGR1 = 85+"}
    assert (verdicts == "enough").sum() == 6

    nested = table_of(monitored(FINAL, strata=["REGION1", "SITEID"]), "feasibility")
    assert list(nested["verdict"]) == ["enough"] * adsl["SITEID"].nunique()
