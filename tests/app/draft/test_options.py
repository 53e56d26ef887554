"""Each line or block that a draft offers as a comment passes `check` once its # is taken away."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from rtbmi.draft.study_file import make_draft
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from trials import to_bds, wide_trial, with_events

pytestmark = pytest.mark.slow

KEYS = (
    *("response", "transform", "variance", "interactions", "contrasts", "average", "subgroups", "responder", "mmrm"),
    *("borrow_from", "events", "last_on_treatment", "dataset", "procedure", "hypotheses"),
)


def draft(folder, bds):
    bds.to_csv(folder / "bds.csv", index=False)
    return make_draft(folder / "bds.csv", None, None).text


def offers(text):
    """The draft with each offer taken up in turn: a line of the primary analysis, or a block."""
    lines = text[text.index("# better =") :].partition("\n\n")[0].splitlines()
    blocks = [block for block in text.split("\n\n") if re.search(r"(?m)^# \[(\[analysis\]|testing)\]", block)]
    for offer in (*lines, *blocks):
        yield text.replace(offer, re.sub(r"(?m)^# ", "", offer), 1)


def analyses_offered(text):
    """Those of every study that the draft offers, each of which is checked."""
    analyses = []
    for taken_up in offers(text):
        file = load_study(tomllib.loads(taken_up))
        validate_study(file, read_data(file).tables)
        analyses += file.study.analysis
    return analyses


def eventful():
    arms = ("Placebo", 'Low "5 mg"', "High\\10", "Top # 1")
    wide, bds, _ = with_events(wide_trial(arms=arms, dropout=0.05))
    number = bds["USUBJID"].str[1:].astype(int)
    is_dead = bds["USUBJID"].isin(wide.loc[wide["Week 2"].isna() & wide["Week 3"].isna(), "USUBJID"][:3])
    return bds.assign(
        SEX=np.where(number % 8 < 4, "F", "M"),
        RESCDT=pd.Series("2025-01-17", bds.index).where(number % 13 == 0),
        DTHDT=pd.Series("2025-01-12", bds.index).where(is_dead),
    )


def test_data_that_allow_every_key(tmp_path):
    text = draft(tmp_path, eventful())
    assert not [key for key in KEYS if not re.search(rf"(?m)^# (?!#).*\b{key} = ", text)]
    analyses = analyses_offered(text)
    assert {analysis.id for analysis in analyses} == {"primary", "mmrm", "jump", "by-event", "secondary"}
    assert {analysis.subgroups for analysis in analyses} == {(), ("SEX",)}
    assert {kind.name for analysis in analyses for kind in analysis.event_kinds} == {"Last dose", "Rescue", "Death"}


@pytest.mark.parametrize("visits", [1, 3])
def test_what_the_data_do_not_allow_is_shown_and_stays_a_comment(visits, tmp_path):
    bds = to_bds(wide_trial(visits=visits))
    bds = bds.assign(AVAL=bds["AVAL"] - 18, BASE=bds["BASE"] - 18, SITE=bds["TRT01P"].str[0])
    text = draft(tmp_path, bds)
    assert not [key for key in KEYS if f"{key} = " not in text]
    analyses = analyses_offered(text)
    assert {(a.response, a.transform, a.subgroups, a.events) for a in analyses} == {("change", "none", (), None)}


def test_a_rating_with_no_baseline_is_drafted_without_one(tmp_path):
    bds = eventful()
    bds = bds.assign(AVAL=(bds["AVAL"] / 3 - 2).round().clip(1, 7), HEIGHTBL=100 + bds["AGE"]).drop(columns="BASE")
    analyses = analyses_offered(draft(tmp_path, bds))
    assert {(a.has_baseline, a.response) for a in analyses} == {(False, "value")}
    assert {analysis.id for analysis in analyses} == {"primary", "mmrm", "jump", "by-event", "secondary"}


@pytest.mark.parametrize(("others", "has_baseline"), [([], True), (["OTHER"], False)])
def test_an_empty_baseline_column_shows_that_there_is_none_if_other_parameters_share_it(others, has_baseline, tmp_path):
    bds = to_bds(wide_trial())
    text = draft(tmp_path, pd.concat([bds.assign(BASE=np.nan), *(bds.assign(PARAMCD=code) for code in others)]))
    assert tomllib.loads(text)["analysis"][0].get("has_baseline", True) == has_baseline
    assert ("NO RIGHT DRAFT" in text) == has_baseline
