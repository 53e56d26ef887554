"""Stratified responders and Firth's model give the answers that responder-tests.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rtbmi

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
KEYS = ["analysis", "level", "responder", "quantity", "arm", "inference"]
NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]
ITERATED = 1e-5  # both programs iterate, and R was told to go on until nothing changed


def by_keys(rows):
    return rows.set_index(pd.MultiIndex.from_frame(rows[KEYS].astype(object).fillna("")))


@pytest.fixture(scope="module")
def ours():
    results = rtbmi.analyze(HERE / "studies/responder-tests.toml")
    return by_keys(pd.concat([results.table, results.subgroups]).query("visit == 'Week 12' and arm == arm"))


@pytest.fixture(scope="module")
def answers():
    return pd.read_csv(HERE / "answers/responder-tests.csv")


def test_they_give_the_figures_of_r(ours, answers):
    r = by_keys(answers)
    np.testing.assert_allclose(ours.loc[r.index, NUMBERS].astype(float), r[NUMBERS], rtol=ITERATED)


def test_with_nothing_imputed_the_bootstrap_has_the_same_intervals_and_tests(ours, answers):
    r, columns = by_keys(answers.query("analysis == 'non-responder'").assign(inference="bootstrap")), NUMBERS[2:]
    np.testing.assert_allclose(ours.loc[r.index, columns].astype(float), r[columns], rtol=ITERATED)
