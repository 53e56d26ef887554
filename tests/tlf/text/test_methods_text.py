"""The report says what the run did, and nothing that it did not."""

import numpy as np
import pytest

from rtbmi.api import run_analyses
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.report import make_report
from rtbmi.tlf.results.section import make_section
from rtbmi.tlf.results.study import gather_study
from trials import DATED, RUBIN, study, to_bds, wide_trial, with_events

BRIEF = {"detail": "brief", "imputations": 5, "resamples": 40}


def report(bds, **keys):
    """Its outputs, by name."""
    file = load_study(study(**{**BRIEF, **keys}))
    validated = validate_study(file, read_data(file, bds).tables)
    result = run_analyses(file, validated.plans)["a"]
    section = make_section(file.study.report, file.study.analysis[0], validated.prepared["a"], result)
    report = make_report(gather_study(file.study, [section], ["bds"], None))
    return {output.name: output for output in report.outputs}


def methods(bds, **keys):
    return " ".join(report(bds, **keys)["methods"].body.parts[0][1])


def rows(output):
    return {group.heading: group.rows for group in output.body.groups}


def test_only_the_models_that_were_fitted():
    bds = to_bds(wide_trial())
    assert "Each arm had its own" in methods(bds, **RUBIN)
    assert "Only Placebo needed a multivariate normal imputation model" in methods(bds, strategy="washout", **RUBIN)
    assert "imputation model" not in methods(bds, strategy="bocf", model="common", **RUBIN)


@pytest.mark.parametrize("strategy", ["rtb", "washout", "jr", "retrieved-dropout"])
def test_unseen_levels_of_whichever_fit_a_subject_is_imputed_from(strategy):
    wide, bds, _ = with_events(wide_trial(n=80))
    keys = {"strategy": strategy, "factors": ["SITE"], "events": {"reason": "REASON"}, **RUBIN}
    assert "factor level" not in methods(bds, **keys)

    active = wide[wide["TRT01P"] == "Active"]
    lost, completer = active[active["Week 3"].isna()][:1], active[active["REASON"] == "COMPLETED"][:2]
    # The level has an endpoint in its own arm, unless that is the arm whose model is used.
    rare = [*lost["USUBJID"], *(completer["USUBJID"] if strategy != "rtb" else ())]
    outputs = report(bds.assign(SITE=bds["SITE"].mask(bds["USUBJID"].isin(rare), "Rare")), **keys)
    assert "was given the average effect" in " ".join(outputs["methods"].body.parts[0][1])
    whose = {"rtb": "Active", "retrieved-dropout": "Active, retrieved dropouts"}.get(strategy, "Placebo")
    assert f'arm "{whose}", factor SITE' in [row[2] for row in outputs["findings"].body.groups[0].rows]


def test_a_level_that_only_resamples_lose():
    wide = wide_trial()
    active = wide[wide["TRT01P"] == "Active"]
    wide.loc[[active.index[active["Week 3"].isna()][0], active.dropna().index[0]], "SITE"] = "Rare"
    assert "in a resample with none" in methods(to_bds(wide), factors=["SITE"])
    assert "factor level" not in methods(to_bds(wide), factors=["SITE"], **RUBIN)


def test_matching_and_strategies_only_where_they_were_applied():
    bds = with_events(wide_trial())[1]

    def returning(reason):
        events = {"reason": "REASON", "strategies": {reason: "rtb"}}
        return methods(bds, strategy="mar", events=events, pmm_donors=3, **RUBIN)

    assert "3 nearest observed baselines in any arm. No other imputed value was." in returning("Moved")
    assert 'For the reason "Moved", values' in returning("Moved")
    assert "nearest" not in returning("COMPLETED")
    assert "returned to baseline" not in returning("COMPLETED")


def test_gaps_alone_follow_no_strategy():
    text = methods(to_bds(wide_trial(dropout=0, gaps=0.1)))
    assert "returned to baseline" not in text
    assert "The primary inference is: Rubin's rules" in text


def test_the_model_on_treatment_is_named_only_if_there_is_one():
    bds = with_events(wide_trial(dropout=0.2, n=60), share=0.2)[1]
    assert "as if treatment had gone on" in methods(bds, events=DATED, **RUBIN)
    assert "but for those" not in methods(bds, events=DATED, **RUBIN)
    assert "but for those that came as soon" in methods(bds, events={**DATED, "grace_days": 0}, **RUBIN)
    assert "as if treatment had gone on" not in methods(bds, events={**DATED, "after": "discard"}, **RUBIN)


def test_every_output_follows_the_primary_inference():
    outputs = report(to_bds(wide_trial()), detail="full", tipping={"Active": [0, 1, 1]})
    assert list(rows(outputs["primary"])) == ["", "Bootstrap (primary)", "Rubin's rules"]
    for name in ("visits", "change-figure", "tipping", "tipping-figure"):
        notes = " ".join(outputs[name].footnotes)
        assert "Bootstrap" in notes
        assert "Rubin" not in notes


def test_a_responder_analysis_says_whose_tipping_point_it_shows():
    keys = {"responder": {"op": "<", "threshold": 19.0}, "tipping": {"Active": [0, 1, 1]}, **RUBIN}
    outputs = report(to_bds(wide_trial()), **keys)
    for name in ("tipping", "tipping-figure"):
        assert "Mean Change, Not of Response" in outputs[name].title
        assert "concerns the continuous outcome" in " ".join(outputs[name].footnotes)
    assert "not of response" in " ".join(outputs["methods"].body.parts[0][1])


def test_the_table_of_events():
    wide, bds, _ = with_events(wide_trial())
    found = rows(report(bds, events={**DATED, "after": "discard"}, **RUBIN)["events"])

    def counts(subjects):
        by_reason = subjects.groupby(["REASON", "TRT01P"]).size().unstack(fill_value=0)[["Placebo", "Active"]]
        return [[reason, "Return to baseline", *map(str, n)] for reason, n in by_reason.iterrows()]

    stopped = wide[wide["REASON"] != "COMPLETED"]
    assert found["Subjects with an event, n"] == counts(stopped)
    assert found["With an event and a value at Week 3, n"] == counts(stopped[np.isfinite(stopped["Week 3"])])
    assert found["Subjects with no event, n"][0][2:] == counts(wide.drop(stopped.index))[0][2:]
    assert "COMPLETED" not in str(found)
