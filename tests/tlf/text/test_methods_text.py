"""The report says what the run did, and nothing that it did not."""

import re

import numpy as np
import pytest

from reports import APPENDIX, appendix, built, gathered, words
from rtbmi.tlf.report import make_report
from trials import DATED, RUBIN, study, to_bds, wide_trial, with_events

pytestmark = pytest.mark.slow

BRIEF = {"detail": "brief", "imputations": 5, "resamples": 40}


def report(bds, **keys):
    """Its outputs, by name."""
    return {output.name: output for output in built(study(**{**BRIEF, **keys}), bds)[0].outputs}


def methods(bds, **keys):
    return appendix(built(study(**{**BRIEF, **keys}), bds, APPENDIX)[0])


def rows(output):
    return {group.heading: group.rows for group in output.body.groups}


def test_only_the_models_that_were_fitted():
    bds = to_bds(wide_trial())
    assert "Imputation model One for each arm" in methods(bds, **RUBIN)
    assert "Imputation model Needed only for Placebo" in methods(bds, strategy="washout", **RUBIN)
    assert "imputation model" not in methods(bds, strategy="bocf", model="common", **RUBIN).lower()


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
    assert "was given the average effect" in words(outputs["methods"])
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

    assert "nearest observed baselines. No other imputed value was." in returning("Moved")
    assert "3 nearest observed baselines in any arm" in returning("Moved")
    assert 'For the reason "Moved": return to baseline' in returning("Moved")
    assert "nearest" not in returning("COMPLETED")
    assert "returned to baseline" not in returning("COMPLETED")


def test_gaps_alone_follow_no_strategy():
    text = methods(to_bds(wide_trial(dropout=0, gaps=0.1)))
    assert "returned to baseline" not in text
    assert "Rubin's rules (primary)" in text


def test_the_model_on_treatment_is_named_only_if_there_is_one():
    bds = with_events(wide_trial(dropout=0.2, n=60), share=0.2)[1]
    assert "as if treatment had gone on" in methods(bds, events=DATED, **RUBIN)
    assert "as soon after" not in methods(bds, events=DATED, **RUBIN)
    assert "that came as soon after the last dose" in methods(bds, events={**DATED, "grace_days": 0}, **RUBIN)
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
    assert "not of response" in words(outputs["methods"])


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


def test_methods_are_said_once_and_the_table_has_only_what_differs():
    keys = study(**{**BRIEF, **RUBIN})
    first = keys["analysis"][0]
    keys["analysis"] += [
        {**first, "id": "b", "strategy": "jr"},
        {**first, "id": "c", "strategy": "jr", "variance": "hc3"},
        {**first, "id": "d", "return_to": "arm", "factors": ["SITE"], "imputations": 7},
    ]
    results = gathered(keys, to_bds(wide_trial(gaps=0.1)))
    text, settings, diagnostics = make_report(results, APPENDIX).outputs

    sentences = re.split(r"(?<=\.) ", words(text))
    assert len(sentences) == len(set(sentences))
    assert words(text).count("Qu and Dai (arXiv") == words(text).count("Carpenter") == 1
    assert 'Return to baseline, in analyses "a" and "d".' in words(text)
    assert 'Jump to reference, in analyses "b" and "c".' in words(text)
    assert "the baseline mean (of all arms, or the arm's own) was added" in words(text)

    differences = {heading: dict(lines) for heading, lines in rows(settings).items()}
    assert differences["Analysis b"] == {
        "The same as": "Analysis a, but for what follows",
        "Missing values": "Jump to reference",
        "Not used": "Baseline to return to",
    }
    assert differences["Analysis c"] == {
        "The same as": "Analysis b, but for what follows",
        "Inference": "Rubin's rules, with White's robust variance (HC3)",
    }
    assert list(differences["Analysis d"]) == [
        "The same as",
        "Baseline to return to",
        "Imputation model",
        "Imputations",
        "Model",
    ]

    assert "iterations" not in words(text)
    for fit in results.sections[3].result.diagnostics.models:
        printed = next(row for row in rows(diagnostics)["Analysis d"] if row[0] == fit.name)
        expected = [fit.subjects_with_gaps, fit.em_iterations, fit.em_rate, fit.augmentation_steps]
        assert list(map(float, printed[1:5])) == pytest.approx(expected, abs=0.005)


# Each changes the numbers, so the table must show it. Those that it needs beside it are in both analyses.
VARIANTS = [
    ({}, {"reference": "Active"}),
    ({}, {"visits": ["Week 1", "Week 3"]}),
    ({}, {"covariates": ["AGE"]}),
    ({}, {"ancillary": {"covariates": ["AGE"]}}),
    ({}, {"model": "common"}),
    ({}, {"seed": 1}),
    ({}, {"alpha": 0.1}),
    ({}, {"bounds": [15, 25]}),
    ({}, {"pmm_donors": 3}),
    ({}, {"interactions": True}),
    ({}, {"transform": "log"}),
    ({}, {"response": "percent-change"}),
    ({"better": "lower"}, {"margin": 1}),
    ({"factors": ["SITE"]}, {"lsmeans": "equal"}),
    ({"strategy": "rtb-bivariate", "rho": 0.5}, {"rho": 0.2}),
    ({"strategy": "jr"}, {"borrow_from": "Active"}),
    ({"strategy": "worst", "better": "lower"}, {"worst_value": 40}),
    ({"inference": ["bootstrap"]}, {"resamples": 30}),
    ({"inference": ["bootstrap"]}, {"bootstrap_imputations": 3}),
    ({"inference": ["jackknife"], "estimator": "conditional-mean"}, {"estimator": "direct"}),
    ({"events": DATED}, {"events": {**DATED, "after": "discard"}}),
    ({"events": DATED}, {"events": {**DATED, "grace_days": 30}}),
    ({"events": DATED}, {"events": {**DATED, "no_event": ["COMPLETED", "Moved"]}}),
]


@pytest.mark.parametrize(("both", "second"), VARIANTS, ids=lambda keys: "-".join(keys))
def test_no_two_analyses_that_differ_are_called_the_same(both, second):
    keys = study(**{**BRIEF, **RUBIN, **both})
    keys["analysis"].append({**keys["analysis"][0], "id": "b", **second})
    (settings,) = built(keys, with_events(wide_trial())[1], ["settings"])[0].outputs
    assert rows(settings)["Analysis b"][0] == ["The same as", "Analysis a, but for what follows"]
