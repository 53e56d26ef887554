"""A drawn trial's events and subgroups, and that each analysis sees them as it would in real data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rtbmi
from designs import arm, loaded
from rtbmi.methods.multiplicity.hypotheses import rows_of
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.simulation.outcomes import simulate_trials
from rtbmi.methods.simulation.scenario import draw_trial, example_plan

VISITS = ["Week 4", "Week 8", "Week 12"]
BY_MEANS = {"estimator": "conditional-mean", "inference": ["jackknife"]}  # so that nothing is random
DROPOUT, RESCUE, DEATH = ({"name": name} for name in ("dropout", "rescue", "death"))
DISCARD = {"after": "discard"}
RULES = [
    {"name": "Low", "op": "<", "threshold": 9.5, "missing": "non-responder", "failures": ["AE", "rescue"]},
    {"name": "Fall", "of": "percent-change", "op": "<", "threshold": -5, "missing": "non-responder", "adjusted": True},
]
ANALYSES = {
    "mmrm": {
        "estimator": "mmrm",
        "transform": "log",
        "factors": ["SEX"],
        "subgroups": ["SEX"],
        "average": {"Late": VISITS[1:]},
        "events": [DROPOUT | DISCARD, RESCUE | DISCARD],
    },
    "composite": {
        "response": "percent-change",
        "better": "lower",
        "subgroups": ["SEX"],
        "contrasts": {"Both": {"Low": 0.5, "High": 0.5, "Placebo": -1}},
        "events": [DROPOUT, RESCUE | DISCARD | {"strategy": "mar"}, DEATH | {"strategy": "worst"}],
        **BY_MEANS,
    },
    "borrowing": {
        "strategy": "mar",
        "borrow_from": "Low",
        "interactions": True,
        "events": [DROPOUT | {"strategies": {"AE": "jr"}}, RESCUE],
        **BY_MEANS,
    },
    "retrieved": {
        "strategy": "retrieved-dropout",
        "events": [DROPOUT | {"last_on_treatment": True}, RESCUE],
        **BY_MEANS,
    },
    "responders": {"responder": RULES, "inference": ["rubin"], "imputations": 2, "events": [DROPOUT, RESCUE]},
}


def test_kinds_of_event_compete(tmp_path):
    """One that falls between the same two visits as an event that ends attendance is seen if it comes first."""
    keys = {"dropout": {"alpha0": -1.0, "retrieved": 0.25}, "events": {"death": {"alpha0": -2.0}}}
    _, scenario = loaded(tmp_path, [arm("Placebo", [0, 0], **keys), arm("Active", [0, 0])], [{"id": "a"}])
    n, leaves, dies = 100_000, expit(-1.0), expit(-2.0)
    trial = draw_trial(scenario, np.random.default_rng(0), n)
    dropout, death = trial.events.kinds
    shares = [each[:n].mean() for each in (dropout.occurred, death.occurred, np.isfinite(trial.outcome))]
    lost = 0.75 * leaves
    expected = [leaves * (1 - dies / 2), dies * (1 - lost / 2), (1 - lost) * (1 - dies)]
    assert shares == pytest.approx(expected, abs=4 * 0.5 / np.sqrt(n))
    assert not death.occurred[n:].any()


def as_adam(trial):
    """With 1,000 days between visits, so that events keep their order."""

    def date(visits_since_baseline):
        return pd.Timestamp("2000-01-01") + pd.to_timedelta(np.floor(1000 * visits_since_baseline), "D")

    adsl = pd.DataFrame({"USUBJID": [f"S{i:03}" for i in range(len(trial.arm))]})
    adsl = adsl.assign(TRT01P=np.array(trial.arms)[trial.arm], TRT01PN=trial.arm, SEX=trial.subgroups[0].as_recorded)
    for kind in trial.events.kinds:
        adsl[f"{kind.name}_why"], adsl[f"{kind.name}_on"] = kind.reason, date(kind.day)
    by_visit = [
        adsl[["USUBJID"]].assign(AVISIT=visit, BASE=trial.baseline, AVAL=trial.outcome[:, k], ADT=date(k + 1))
        for k, visit in enumerate(trial.visits)
    ]
    return pd.concat(by_visit, ignore_index=True), adsl


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_a_simulated_trial_gives_what_its_data_would(tmp_path, name):
    keys = {
        "dropout": {"alpha0": -1.5, "retrieved": 0.7, "means": [10] * 4, "reasons": {"AE": 1, "OTHER": 1}},
        "events": {"rescue": {"alpha0": -2.5, "retrieved": 1, "shift": -0.5}, "death": {"alpha0": -3.5}},
    }
    falls = {"Placebo": 0, "Low": 0.2, "High": 0.3}
    arms = [arm(dose, [10 - fall * k for k in range(4)], **keys) for dose, fall in falls.items()]
    column = {"name": "SEX", "shares": {"M": 1, "F": 1}, "shift": {"M": 1}}
    analysis = {"id": "a", **ANALYSES[name]}
    _, scenario = loaded(tmp_path, arms, [analysis], {"visits": VISITS}, subgroup=[column])
    (simulated,) = simulate_trials(scenario, range(1))

    bds, adsl = as_adam(draw_trial(scenario, generator(scenario.seed, Stream.SIMULATED_TRIAL, 0, 0)))
    events = [{**kind, "reason": f"{kind['name']}_why", "date": f"{kind['name']}_on"} for kind in analysis["events"]]
    analysis |= {"visits": VISITS, "reference": "Placebo", "events": events}
    real = rtbmi.analyze({"version": 1, "study": {"id": "D"}, "analysis": [analysis]}, bds=bds, adsl=adsl)

    table = real.table.astype({"responder": object}).fillna({"responder": ""})
    table = table.set_index(["visit", "quantity", "arm", "responder"])
    rows = rows_of(example_plan(scenario, scenario.analyses[0]), subgroups=())
    is_compared = [row.measure.compares_arms and (name != "responders" or bool(row.variable)) for row in rows]
    expected = table.loc[[row[:4] for row in rows]][is_compared]
    assert simulated.se[0, 0, is_compared] == pytest.approx(list(expected["se"]))
    assert simulated.p_value[0, is_compared] == pytest.approx(list(expected["p_value"]))
    if "subgroups" in analysis:
        (by_level,), is_interaction = simulated.subgroups, real.subgroups["quantity"] == "interaction"
        assert by_level.se[0, 0] == pytest.approx(list(real.subgroups[~is_interaction]["se"]))
        assert by_level.interaction_p[0] == pytest.approx(list(real.subgroups[is_interaction]["p_value"]))
