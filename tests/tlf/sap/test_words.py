"""The plan states every rule beforehand, in the present tense, and cites what it names."""

import re

import numpy as np
import pytest

from manual import DOCS
from rtbmi.methods.multiplicity.procedures import Graph
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.tlf.model import Output
from rtbmi.tlf.sap.graph import graph_picture, share_text
from rtbmi.tlf.sap.model import Picture
from rtbmi.tlf.sap.references import SOURCES
from rtbmi.tlf.sap.tense import PRESENT
from sap import keys, planned, prose, undrawn  # noqa: F401

pytestmark = pytest.mark.usefixtures("undrawn")

STOPPED = {"reason": "DCREAS", "date": "TRTEDT"}
NEEDS = {"rtb-bivariate": {"rho": 0.4}, "retrieved-dropout": {"events": STOPPED}, "worst": {"better": "lower"}}
PAST = r"\b(was|were|had|did|began|could|drew|stood|stayed|served|joined|agreed|got|took|gave)\b"


@pytest.mark.slow
def test_every_strategy_is_described_in_the_present():
    others = [{"strategy": name, **NEEDS.get(name, {})} for name in STRATEGIES]
    text = prose(planned(keys(*others, {"estimator": "mmrm"}, {"model": "common", "pmm_donors": 5}, factors=["SITE"])))
    for strategy in STRATEGIES.values():
        assert f"{strategy.label}, in analys" in text
    assert "and the baseline mean of all arms is added" in text

    meant = [words for words, present in PRESENT.items() if words == present]
    rest = re.sub("|".join([*meant, "what was done"]), "", text)
    assert not re.findall(rf".{{25}}{PAST}", rest)


@pytest.mark.slow
def test_what_only_some_data_would_call_for_is_stated():
    events = STOPPED | {"fallback": "washout", "fewest_retrieved": 400, "strategies": {"MOVED": "jr"}}
    mmrm = {"estimator": "mmrm", "mmrm": {"covariance": ["us", "toeph", "cs"]}, "events": STOPPED}
    study = keys(mmrm, strategy="retrieved-dropout", events=events, missing_baseline="mean", not_yet_due="exclude")
    text = prose(planned(study))
    for sentence in (
        "3 more of them than it has coefficients, and at least 400",
        "If there are too few retrieved dropouts, the fallback in all arms is: washout",
        'Washout, in analysis "a". Values missing after',
        'For the reason "MOVED": jump to reference',
        "unstructured, or where that does not converge, heterogeneous Toeplitz, or else compound symmetry",
        "Any missing terms are filled in from all arms: the baseline (with the mean)",
        "Interim data, if there are any. Everyone who started too late",
        "treatment-policy strategy. Later values are used, where they are measured.",
        "If over 5% of the resamples cannot be fitted, the next to be tried is the jackknife",
        "200, with seed 211109423",
    ):
        assert sentence in text


def test_the_users_words_keep_their_tense():
    own = {"population": "Those who had a stroke and were treated"}
    text = prose(planned(keys(estimand=own, events=STOPPED | {"strategies": {"Consent was withdrawn": "mar"}})))
    assert own["population"] in text
    assert 'For the reason "Consent was withdrawn"' in text


@pytest.mark.slow
def test_the_references_are_those_that_the_text_names():
    def authors(study):
        (chapter,) = (each for each in planned(study).chapters if each.heading.endswith("References"))
        return [re.split(r"[ ,]", citation)[0] for citation in chapter.items]

    assert authors(keys(estimator="mmrm")) == ["ICH", "Kenward"]
    assert authors(keys(strategy="jr", inference=["rubin"])) == ["Barnard", "Carpenter", "ICH", "Rubin", "Schafer"]


def test_each_citation_is_the_specifications():
    listed = (DOCS / "specification.md").read_text("utf-8").partition("## References")[2]
    plain = " ".join(re.sub(r"\]\(https[^)]*\)|[*\[]", "", listed).split())
    assert [citation for citation in SOURCES.values() if citation not in plain] == []


def chapter_on(procedure, *own_keys):
    tests = [{"name": f"On {arm}", "analysis": "a", "arm": arm} for arm in ("High", "Low")]
    tests.append({"name": "Survival", "p_value": 1, "source": "A Cox model"})
    hypotheses = [test | own for test, own in zip(tests, own_keys or [{}] * 3, strict=True)]
    plan = planned(keys(better="lower", tables={"testing": {"procedure": procedure, "hypotheses": hypotheses}}))
    (chapter,) = (each for each in plan.chapters if each.heading.endswith("Testing procedure"))
    (table,) = (item for item in chapter.items if isinstance(item, Output))
    return chapter, table.body.groups[0].rows, [item for item in chapter.items if isinstance(item, Picture)]


@pytest.mark.slow
def test_a_graph_has_its_weights_and_shares():
    to = {"On Low": 0.3333333333, "Survival": 0.6666666667}
    chapter, rows, pictures = chapter_on("graph", {"weight": 0.8, "to": to}, {"weight": 0.2, "to": {"On High": 1}}, {})
    assert "have a two-sided familywise α of 0.05" in chapter.items[0]
    assert rows[0][:3] == ["H1", "On High", "a: High vs Placebo; difference in means at Week 8"]
    assert [row[3:] for row in rows] == [["0.04", "1/3 to H2 and 2/3 to H3"], ["0.01", "All to H1"], ["0", "Nothing"]]
    assert [picture.png[:4] for picture in pictures] == [b"\x89PNG"]


@pytest.mark.slow
def test_hochbergs_procedure_has_no_graph():
    chapter, rows, pictures = chapter_on("hochberg")
    assert "the k-th largest is compared with α/k" in chapter.items[1]
    assert (len(rows[0]), pictures) == (3, [])


@pytest.mark.slow
def test_a_crowded_graph_leaves_its_shares_to_the_caption_and_fits_the_page():
    picture = graph_picture(Graph(np.full(12, 1 / 12), (1 - np.eye(12)) / 11), [f"H{n}" for n in range(12)])
    assert "passes 1/11 of its α along each arrow" in picture.caption
    assert picture.width < 6.27  # between the margins of A4


@pytest.mark.parametrize(
    ("share", "text"), [(0.5, "0.5"), (0.1666666666, "1/6"), (0.999999, "0.999999"), (1e-6, "1e-06")]
)
def test_a_share_is_never_rounded_to_another(share, text):
    assert share_text(share) == text
