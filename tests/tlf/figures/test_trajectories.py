"""The lines that are drawn, against a plain computation from the exported imputed data."""

from itertools import pairwise

import numpy as np
import pytest

from exports import imputed_bds
from reports import assert_well_laid_out, pages, words
from rtbmi.api import run_analyses
from rtbmi.methods.contract import observed_model
from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.figures import trajectories
from rtbmi.tlf.render.pdf import render_pdf
from rtbmi.tlf.report import make_report
from rtbmi.tlf.results import gather_study, make_section
from trials import DATED, EXACT, RUBIN, THREE, bds_trial, study, to_bds, wide_trial, with_events

pytestmark = pytest.mark.slow

LEGEND = {"*": 0, "s": 1, "^": 2, "o": 3}  # last visits, in a trial of three


@pytest.fixture
def draw(monkeypatch):
    """Gives the report of these figures, their matplotlib panels by arm, the results and the exported data."""
    panels, as_figure = {}, trajectories.as_figure

    def noting(canvas):
        panels.update({axes.get_title(): axes for axes in canvas.axes})
        return as_figure(canvas)

    def draw(bds, top=None, **keys):
        keys = keys if "estimator" in keys else RUBIN | keys
        file = load_study(study(list(bds["AVISIT"].unique()), **keys) | (top or {}))
        validated = validate_study(file, read_data(file, bds).tables)
        plan, data, result = validated.plans["a"], validated.prepared["a"], run_analyses(file, validated.plans)["a"]
        section = make_section(file.study.report, file.study.analysis[0], data, result)
        report = make_report(gather_study(file.study, [section], ["bds"], None), ["trajectory-figure"])
        if observed_model(plan.method):
            return report, panels, result.table, None
        blocks = [complete_block(plan, fit_models(plan), block) for block in plan.imputation_blocks]
        return report, panels, result.table, imputed_bds("TEST", data, plan.method, blocks)

    monkeypatch.setattr(trajectories, "as_figure", noting)
    return draw


def points(axes):
    """By marker and visit: the height, and how the marker is filled."""
    found = {}
    for line in axes.lines:
        if line.get_marker() != "None":
            is_half = line.get_fillstyle() == "left"
            fill = "half" if is_half else "open" if line.get_markerfacecolor() == "white" else "filled"
            found[line.get_marker(), line.get_xdata()[0]] = (line.get_ydata()[0], fill)
    return found


def steps(axes):
    """Whether the line to each point, known by its visit and height, is dashed."""
    found = {}
    for line in axes.lines[1:]:  # after the line of no change
        for start, end in pairwise(line.get_xydata()):
            if np.isfinite([start, end]).all():
                found[tuple(end)] = line.is_dashed()
    return found


def counts(axes):
    legend = axes.get_legend()
    sizes = [int(text.get_text().removeprefix("n=")) for text in legend.get_texts()]
    return dict(zip([handle.get_marker() for handle in legend.legend_handles], sizes, strict=True))


def with_last_visit(exported):
    rows = exported.assign(visit=exported["AVISIT"].str.split().str[-1].astype(int), seen=exported["DTYPE"] == "")
    return rows.assign(last=(rows["visit"] * rows["seen"]).groupby(rows["USUBJID"]).transform("max"))


def assert_drawn(panels, rows, markers, mean):
    """`markers` has each subject's, and `mean` is of some rows."""
    for arm, of_arm in rows.assign(marker=markers).groupby("TRTP"):
        drawn, is_dashed = points(panels[arm]), steps(panels[arm])
        sizes = of_arm.groupby("marker")["USUBJID"].nunique().to_dict()
        assert {marker: n for marker, n in counts(panels[arm]).items() if n} == sizes
        by_point = dict(list(of_arm.groupby(["marker", "visit"])))
        assert set(drawn) == set(by_point)
        for (marker, visit), group in by_point.items():
            height, fill = drawn[marker, visit]
            assert height == pytest.approx(mean(group), abs=1e-10)
            assert fill == ("filled" if group["seen"].all() else "half" if group["seen"].any() else "open")
            if not group["seen"].any():
                assert is_dashed[visit, height]
            elif all(by_point[marker, earlier]["seen"].any() for earlier in range(1, visit)):
                assert is_dashed[visit, height] == (visit > rows["last"][markers == marker].min())


def by_legend(rows):
    return rows["last"].map({last: marker for marker, last in LEGEND.items()})


def mean_change(rows):
    return (rows["AVAL"] - rows["BASE"]).mean()


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({}, mean_change),
        ({"strategy": "jr", **EXACT}, mean_change),
        ({"bounds": [18, 22], "pmm_donors": 3}, mean_change),
        ({"response": "percent-change"}, lambda rows: (100 * (rows["AVAL"] / rows["BASE"] - 1)).mean()),
        ({"transform": "log"}, lambda rows: np.exp(np.log(rows["AVAL"] / rows["BASE"]).mean())),
    ],
)
def test_the_lines_are_the_means_of_the_exported_data(keys, mean, draw):
    bds = bds_trial(gaps=0.15, dropout=0.2)
    if "bounds" in keys:
        bds = bds.assign(AVAL=bds["AVAL"].clip(18, 22), BASE=bds["BASE"].clip(18, 22))
    report, panels, _, exported = draw(bds, **keys)
    rows = with_last_visit(exported)
    assert_drawn(panels, rows, by_legend(rows), mean)
    assert panels["Active"].get_yscale() == ("log" if "transform" in keys else "linear")
    gaps = len(rows.query("IMPNUM == 1 and not seen and visit < last"))
    assert f"gaps before the last visit observed ({gaps})" in words(report.outputs[0])


def test_blocks_of_unequal_size_count_by_their_imputations(draw, monkeypatch):
    monkeypatch.setattr("rtbmi.methods.plan.Plan.imputation_blocks", [range(2), range(2, 9), range(9, 20)])
    _, panels, _, exported = draw(bds_trial(dropout=0.2))
    rows = with_last_visit(exported)
    assert_drawn(panels, rows, by_legend(rows), mean_change)


def test_a_discarded_value_is_not_observed(draw):
    _, bds, post_event = with_events(wide_trial())
    report, panels, _, exported = draw(bds, events={**DATED, "after": "discard"})
    rows = with_last_visit(exported)
    assert_drawn(panels, rows, by_legend(rows), mean_change)
    assert f"discarded after an event ({post_event.sum()})" in words(report.outputs[0])


def test_many_last_visits_are_put_in_runs(draw):
    report, panels, _, exported = draw(bds_trial(visits=9, n=80, dropout=0.08))
    rows = with_last_visit(exported)
    assert_drawn(panels, rows, rows["last"].map(dict(enumerate("*ss^^DDvvo"))), mean_change)
    assert "Baseline Week 1 to Week 2 Week 3 to Week 4" in words(report.outputs[0])


def test_the_direct_estimators_lines_average_to_its_estimates(draw):
    report, panels, table, _ = draw(bds_trial(dropout=0.2), estimator="direct", inference=["jackknife"])
    for row in table.query("quantity == 'lsmean'").itertuples():
        drawn, sizes = points(panels[row.arm]), counts(panels[row.arm])
        total = sum(n * drawn[marker, int(row.visit[-1])][0] for marker, n in sizes.items())
        assert total / sum(sizes.values()) == pytest.approx(row.estimate)
    assert "needs no imputed values" in words(report.outputs[0])


def test_an_mmrm_has_only_what_was_observed(draw):
    bds = bds_trial(gaps=0.15, dropout=0.2)
    report, panels, _, _ = draw(bds, estimator="mmrm")
    rows = with_last_visit(bds.assign(DTYPE=np.where(bds["AVAL"].isna(), "missing", "")))
    for arm, of_arm in rows.assign(marker=by_legend(rows)).groupby("TRT01P"):
        expected = of_arm[of_arm["seen"]].groupby(["marker", "visit"]).apply(mean_change).to_dict()
        assert {key: height for key, (height, _) in points(panels[arm]).items()} == pytest.approx(expected)
        assert set(steps(panels[arm]).values()) == {False}
        assert counts(panels[arm]) == of_arm.groupby("marker")["USUBJID"].nunique().to_dict()
    assert "Imputed" not in report.outputs[0].title


def test_a_small_group_is_grey(draw):
    _, panels, _, _ = draw(bds_trial(arms=THREE))
    is_small, is_grey = [], []
    for axes in panels.values():
        marked = [line for line in axes.lines if line.get_marker() != "None"]
        is_small += [counts(axes)[line.get_marker()] < 5 for line in marked]
        is_grey += [line.get_color() != "black" for line in marked]
    assert is_grey == is_small and any(is_small)


@pytest.mark.parametrize(("dropout", "keys"), [(0, {}), (0.12, {"detail": "brief"})])
def test_there_is_none_without_missing_values_or_in_brief(dropout, keys, draw):
    assert not draw(bds_trial(dropout=dropout), **keys)[0].outputs


def test_many_arms_and_long_names_take_a_page_for_each_part(draw):
    doses = [f"Investigational product taken twice daily with food, after a run-in, dose {n}" for n in range(6)]
    bds = to_bds(wide_trial(arms=("Placebo", *doses), visits=7, dropout=0.06, gaps=0.05))
    bds = bds.assign(AVISIT="Double-blind maintenance period, " + bds["AVISIT"])
    report, panels, _, _ = draw(bds, {"report": {"paper": "A4"}}, title="A long title. " * 20)
    assert [output.title[-13:] for output in report.outputs] == ["(part 1 of 2)", "(part 2 of 2)"]
    assert len(panels) == 7 and len({axes.get_ylim() for axes in panels.values()}) == 1
    printed = pages(render_pdf(report, {}))
    for page in printed[-2:]:
        assert all(part in page.extract_text() for part in ("Imputed Continuation", "(endpoint)", "Source:"))
    assert_well_laid_out(printed)
