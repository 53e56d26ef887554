import re

import numpy as np
import pytest

from reports import built, words
from trials import RUBIN, RULE, bds_trial, study

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("keys", "is_drawn"), [({}, True), ({"responder": RULE}, False)])
def test_a_margin_is_explained_only_where_it_is_drawn(keys, is_drawn):
    settings = study(**RUBIN)
    settings["analysis"].append({"id": "b", "based_on": "a", "better": "lower", "margin": 1, **keys})
    (plot,) = built(settings, bds_trial(), ["forest-figure"])[0].outputs
    assert ("dotted line" in " ".join(plot.footnotes)) == is_drawn


def test_the_summary_and_the_plot_name_analyses_by_their_titles():
    settings = study(**RUBIN, title="Back to baseline")
    settings["analysis"] += [
        {"id": "second", "based_on": "a", "title": "At random " + "and at length " * 40, "strategy": "mar"},
        {"id": "third", "based_on": "a", "strategy": "jr"},
    ]
    summary, plot = built(settings, bds_trial(), ["summary", "forest-figure"])[0].outputs
    for output in (summary, plot):
        assert "Back to baseline" in words(output)
        assert "At random and at length" in words(output)
        assert "second" not in words(output)
    assert "Jump to reference (third)" in words(plot)


def test_ratios_stand_on_a_log_axis():
    settings = study(**RUBIN, transform="log")
    settings["analysis"].append({"id": "b", "based_on": "a", "strategy": "mar"})
    bds = bds_trial()
    bds.loc[bds["TRT01P"] == "Active", "AVAL"] *= 3
    (plot,) = built(settings, bds, ["forest-figure"])[0].outputs
    x, ratio = np.array(re.findall(r'<text[^>]* x="([\d.]+)"[^>]*>([\d.]+)</text>', plot.body.svg), float).T
    assert len(ratio) > 2
    assert np.diff(x) / np.diff(np.log(ratio)) == pytest.approx((x[1] - x[0]) / np.log(ratio[1] / ratio[0]), rel=1e-4)


def test_a_long_summary_repeats_its_heading():
    settings = study(**RUBIN)
    settings["analysis"] += [{"id": f"seed {seed}", "based_on": "a", "seed": seed} for seed in range(11)]
    summary, *plots = built(settings, bds_trial(), ["summary", "forest-figure"])[0].outputs
    first, second = summary.body.groups
    assert second.heading == f"{first.heading}, continued"
    assert (len(first.rows), len(second.rows)) == (20, 4)
    assert [plot.title[-8:] for plot in plots] == ["(1 of 2)", "(2 of 2)"]
    assert [name for plot in plots for name in plot.analyses] == [each["id"] for each in settings["analysis"]]
