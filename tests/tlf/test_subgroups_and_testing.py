"""The subgroup table, its forest plots and the table of decisions print the result tables' numbers."""

import numpy as np
import pytest

from reports import assert_shows, built, named, words
from trials import EXACT, THREE, study, to_bds, wide_trial

pytestmark = pytest.mark.slow

WIDE = wide_trial(arms=THREE, n=50)
WIDE = WIDE.assign(SITE=np.where(WIDE.index < 4, "Tiny", WIDE["SITE"]), WARD=WIDE.index // 3 % 10)
BDS = to_bds(WIDE.assign(BED=WIDE.index // 3 % 9))
KEYS = {**EXACT, "better": "lower", "detail": "brief", "contrasts": {"Wrong way": {"High": -1, "Placebo": 1}}}


@pytest.mark.parametrize(("transform", "quantity"), [("none", "difference"), ("log", "ratio")])
def test_subgroups(transform, quantity):
    report, tables = built(study(**KEYS, subgroups=["SITE"], transform=transform), BDS)
    rows = tables["subgroups.csv"].set_index(["level", "quantity", "arm"])
    wanted = rows.loc["South", quantity, "High"]
    interaction = f"nteraction p = {rows['p_value'].iloc[-1]:.3f}"

    (table,) = named(report, "subgroups")
    (group,) = table.body.groups
    assert group.heading.endswith(interaction)
    start = next(i for i, row in enumerate(group.rows) if row[0] == "South")
    _, _, subjects, observed, _, estimate, interval, _ = next(row for row in group.rows[start:] if row[1] == "High")
    own = WIDE.query("SITE == 'South' and TRT01P == 'High'")["Week 3"]
    assert (int(subjects), int(observed)) == (len(own), own.count())
    assert_shows(f"{estimate.split()[0]} {interval}", *wanted[["estimate", "lower", "upper"]])
    assert "NE = not estimable" in words(table)

    figures = {each.title.split(": ")[1]: words(each) for each in named(report, "subgroup-figure")}
    assert list(figures) == ["High against Placebo", "Low against Placebo", "Wrong way"]
    for text in (interaction, f"{estimate.split()[0]} {interval}", "Tiny (N=3)", "NE"):
        assert text in figures["High against Placebo"]


def test_a_long_forest_plot_keeps_each_subgroup_on_one_page():
    report, _ = built(study(estimator="mmrm", detail="brief", subgroups=["WARD", "BED"]), BDS)
    first, second, *_ = map(words, named(report, "subgroup-figure"))
    assert ("WARD" in first, "BED" in first, "WARD" in second, "BED" in second) == (True, False, False, True)
    assert "All subjects (N=100)" in second


def test_the_decisions_show_where_testing_stopped():
    hypotheses = [{"name": f"H{n}", "analysis": "a", "arm": arm} for n, arm in enumerate(["High", "Wrong way", "Low"])]
    report, tables = built({**study(**KEYS), "testing": {"procedure": "sequence", "hypotheses": hypotheses}}, BDS)
    (table,) = named(report, "testing")
    reached, after = table.body.groups
    assert [row[-1] for row in reached.rows] == ["Rejected", "Wrong direction"]
    assert (after.heading, [row[-1] for row in after.rows]) == ('Testing stopped at "H1"', ["Not reached"])
    for row, wanted in zip([*reached.rows, *after.rows], tables["testing.csv"].itertuples(), strict=True):
        assert_shows(row[2], wanted.estimate, wanted.lower, wanted.upper)
    assert_shows(" ".join(after.rows[0][3:5]), tables["testing.csv"]["p_value"][2], 1)
    assert 'before any α reached "H2"' in words(table)
