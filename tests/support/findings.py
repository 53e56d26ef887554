"""Reading findings, and following their remedies to the letter."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import rtbmi
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from trials import study


def checked(bds, adsl=None, columns=None, **keys):
    file = load_study({**study(**keys), "columns": columns or {}})
    return validate_study(file, read_data(file, bds, adsl).tables).prepared["a"]


def refusal(*tables, **keys):
    with pytest.raises(rtbmi.InputError) as caught:
        checked(*tables, **keys)
    return str(caught.value)


def said(data, severity=None):
    return "\n".join(str(finding) for finding in data.findings if severity in (None, finding.severity))


def proposed_where(message):
    return tomllib.loads(re.search(r"where = \{.*?\}", message)[0])["where"]


def assert_same_trial(data, clean):
    assert data.trial.subjects == clean.trial.subjects
    assert [data.trial.arms[a] for a in data.trial.arm] == [clean.trial.arms[a] for a in clean.trial.arm]
    np.testing.assert_allclose(data.trial.baseline, clean.trial.baseline)
    np.testing.assert_allclose(data.trial.outcome, clean.trial.outcome)


def with_averages(bds, dtype="AVERAGE"):
    """Every third value becomes two measurements and their summary."""
    bds = bds.assign(DTYPE="")
    some = bds.dropna(subset="AVAL")[::3]
    measured = [some.assign(AVAL=some["AVAL"] + shift) for shift in (-0.5, 0.5)]
    return pd.concat([bds.drop(some.index), *measured, some.assign(DTYPE=dtype)], ignore_index=True)


def imputations(bds, column="IMPNUM", labels=(1, 2, 3), places=2):
    """Completed copies, stacked, and which of their rows were imputed."""
    rng, missing = np.random.default_rng(1), bds["AVAL"].isna()
    copies = [
        bds.assign(AVAL=bds["AVAL"].mask(missing, rng.normal(20, 3, len(bds)).round(places)), **{column: label})
        for label in labels
    ]
    return pd.concat(copies, ignore_index=True), np.tile(missing, len(labels))
