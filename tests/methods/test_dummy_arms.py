"""Dummy arms keep the ratio, and depend on nothing but the subject's identifier."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rtbmi.methods.blinded import dummy_arms

SHARES = st.dictionaries(st.sampled_from(["Placebo", "Low", "High", "Mid"]), st.floats(0.1, 5), min_size=1)


@given(st.lists(st.text(max_size=12), min_size=1, unique=True), SHARES, st.randoms())
def test_a_subject_keeps_its_arm_whoever_else_enrols(subjects, shares, random):
    of_all = dict(zip(subjects, dummy_arms(subjects, shares), strict=True))
    some = random.sample(subjects, random.randint(1, len(subjects)))
    in_another_order = dict(reversed(shares.items()))
    assert dummy_arms(some, in_another_order) == [of_all[subject] for subject in some]


@pytest.mark.parametrize("shares", [(1, 1), (1, 2), (3, 1), (1, 1, 1), (2, 1, 1)])
def test_consecutive_numbers_have_the_exact_ratio(shares):
    arms = dict(zip("ABC", shares, strict=False))
    counts = Counter(dummy_arms([f"T-{number:03}" for number in range(1, 121)], arms))
    assert counts == {arm: 120 * share // sum(shares) for arm, share in arms.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [lambda n: f"{n * 24}", lambda n: f"{n}-001", lambda n: "".join(chr(97 + int(d)) for d in str(n))]
)
def test_any_other_identifiers_have_it_as_chance_would(name):
    counts = Counter(dummy_arms(map(name, range(1, 3001)), {"A": 2, "B": 5}))
    assert stats.binomtest(counts["A"], 3000, 2 / 7).pvalue > 0.001


def test_they_follow_no_pattern_of_the_real_arms():
    numbers = np.arange(1, 1201)
    dummies = dummy_arms(map(str, numbers), {"A": 1, "B": 1})
    for real in (numbers % 2, numbers % 3, numbers % 12, numbers > 600):
        assert stats.chi2_contingency(stats.contingency.crosstab(dummies, real).count).pvalue > 0.001


def test_a_spreadsheet_may_drop_the_zeros():
    padded, plain = ([form.format(n) for n in range(1, 40)] for form in ("{:04}", "{}"))
    assert dummy_arms(padded, {"A": 1, "B": 1}) == dummy_arms(plain, {"A": 1, "B": 1})
