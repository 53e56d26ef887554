from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import slow
from cli import computed, rtbmi, run_folder
from reports import assert_well_laid_out, page_with, pages
from rtbmi import InputError, flows
from rtbmi.commands import audit as inspection
from rtbmi.methods.numerics.random_streams import Stream, generator
from rtbmi.methods.simulation.operating_characteristics import PAPER_FIGURES, PAPER_KEYS
from rtbmi.methods.simulation.trials import draw_trial, scenario_of, simulate_trials, true_values
from rtbmi.methods.strategies.registry import STRATEGIES
from rtbmi.sources.settings.design_file import load_design
from rtbmi.sources.settings.paper_scenarios import published
from shared import CHECKOUT, SHARED, needs_shared
from trials import EXACT, toml


@pytest.fixture(scope="module")
def paper(server, tmp_path_factory):
    return run_folder(
        rtbmi("simulate", "--paper", "--replicates", 100, "--out", tmp_path_factory.mktemp("paper"), env=server)
    )


def test_a_reduced_run_agrees_with_the_paper(paper):
    cells = pd.read_csv(paper / "comparison.csv")
    assert len(cells) == 544
    # A coverage near 100% has a skewed error in so few trials, so it is tested exactly.
    coverage = cells["figure"].str.startswith("cp")
    assert cells[~coverage]["z"].abs().max() < stats.norm.isf(0.005 / len(cells))
    for cell in cells[coverage].itertuples():
        assert stats.binomtest(round(100 * cell.ours), 100, cell.published).pvalue > 0.01 / len(cells), cell
    assert inspection.verify(paper)


def test_the_traditional_method_is_biased_under_mdo_and_the_new_one_is_not(paper):
    bias = pd.read_csv(paper / "comparison.csv").query("figure == 'bias' and missingness == 'MDO' and group != 'E-P'")
    distance = bias["ours"] / bias["mc_error"]
    assert (distance[(bias["method"] == "TIM") & (bias["visits"] == 1)] > 6).all()
    assert (distance[bias["method"] == "NIM"].abs() < 3.5).all()


def test_the_report_sets_our_figures_beside_the_published(paper):
    pdf = pages((paper / "report.pdf").read_bytes())
    assert_well_laid_out(pdf[:5])
    assert "Published -0.001 1.257 0.000 -0.001 0.107 0.149 0.992" in page_with(pdf, "the Paper's Table 2")
    assert " 0.304 " in page_with(pdf, "the Paper's Table 1")


@needs_shared
def test_the_layout_and_published_figures_match_the_reference(paper):
    reference = pd.read_csv(SHARED / "reference" / "paper-tables.csv", dtype=str)
    ours = pd.read_csv(paper / "simulation.csv", dtype=str)
    pd.testing.assert_frame_equal(ours[PAPER_KEYS], reference[PAPER_KEYS])
    pd.testing.assert_frame_equal(ours.isna(), reference.isna())
    for name in PAPER_FIGURES:
        carried = [value for s in published() for method in ("TIM", "NIM") for value in s[method].get(name, [])]
        assert carried == list(reference[name].dropna().astype(float))


def design(path, size=60, alpha0=-30.0, **analysis):
    arm = {"size": size, "sd": 1.0, "correlation": 0.5, "dropout": {"alpha0": alpha0}}
    arms = [{"name": "Placebo", "means": [0, 0, 0], **arm}, {"name": "Active", "means": [0, -0.2, -0.4], **arm}]
    analyses = [{"id": "a", "inference": ["rubin"], "imputations": 2, **analysis}]
    path.write_text(
        toml({"version": 1, "simulation": {"id": "D", "reference": "Placebo"}, "arm": arms, "analysis": analyses})
    )
    return path


def test_power_and_type_1_error_match_the_closed_form(home, tmp_path):
    simulate = flows.simulate_design
    folder = simulate(design(tmp_path / "d.toml"), 750, tmp_path)
    row = pd.read_csv(folder / "simulation.csv").iloc[-1]
    critical, distance = stats.t.isf(0.025, 117), 0.4 / np.sqrt(0.75 * 2 / 60 * 117 / 116)
    assert row["true"] == pytest.approx(-0.4)
    assert abs(row["power"] - stats.nct.sf(critical, 117, distance)) < 3 * row["power_mc_error"]
    assert abs(row["type_1_error"] - 0.05) < 3 * row["type_1_error_mc_error"]
    assert "Active: difference 750 -0.400" in page_with(pages((folder / "report.pdf").read_bytes()), "Operating")
    assert computed(simulate(tmp_path / "d.toml", 760, tmp_path)) == ["render", "trials", "trials"]


def test_a_simulated_trial_gets_the_ordinary_analysis(tmp_path):
    scenario = scenario_of(load_design(design(tmp_path / "d.toml", alpha0=-1.5, **EXACT), None)[0])
    trial = draw_trial(scenario, generator(scenario.seed, Stream.SIMULATED_TRIAL, 0, 3))
    wide = pd.DataFrame(trial.outcome, columns=["Week 1", "Week 2"])
    wide = wide.assign(BASE=trial.baseline, TRT01P=np.array(trial.arms)[trial.arm])
    expected, _ = slow.ancova(slow.returned(wide, slow.mar_means(wide)), "Week 2")
    assert simulate_trials(scenario, range(3, 4))[0].estimate[0, -1] == pytest.approx(
        expected["difference", "Active"][0]
    )


def test_bad_designs_are_refused(tmp_path):
    assert len(load_design(CHECKOUT / "docs" / "design.toml", None)[0].analysis) == 2
    with pytest.raises(InputError, match=r"observed; the imputation model needs|No subject has a value"):
        load_design(design(tmp_path / "d.toml", size=8, alpha0=0.5), None)
    (tmp_path / "d.toml").write_text(design(tmp_path / "d.toml").read_text().replace("0.5", "-0.9"))
    with pytest.raises(InputError, match='arm "Placebo": The covariance must be symmetric and positive definite'):
        load_design(tmp_path / "d.toml", None)
    assert rtbmi("simulate").returncode == 2


def test_every_strategy_can_be_simulated(tmp_path):
    dropout = {"alpha0": -1.2, "retrieved": 0.6, "means": [0, 0, 0], "reasons": {"AE": 1, "OTHER": 3}}
    arm = {"size": 80, "sd": 1.0, "correlation": 0.5, "dropout": dropout}
    arms = [{"name": "Placebo", "means": [0, 0, 0], **arm}, {"name": "Active", "means": [0, -1, -1], **arm}]
    analyses = [{"id": name, "strategy": name, "imputations": 5, "resamples": 20} for name in STRATEGIES]
    analyses[list(STRATEGIES).index("rtb-bivariate")]["rho"] = 0.5
    analyses.append({"id": "mix", "based_on": "mar", "events": {"strategies": {"AE": "jr"}, "after": "discard"}})
    path = tmp_path / "d.toml"
    path.write_text(
        toml({"version": 1, "simulation": {"id": "D", "reference": "Placebo"}, "arm": arms, "analysis": analyses})
    )
    scenario = scenario_of(load_design(path, None)[0])
    assert all(np.isfinite(outcomes.half_width).all() for outcomes in simulate_trials(scenario, range(3)))
    # Those who stay, 1/(1 + e^−1.2)² of all, have the whole effect. Of the others, a quarter jump to reference.
    staying, chosen = 1 / (1 + np.exp(-1.2)) ** 2, replace(scenario, analyses=scenario.analyses[-2:])
    retrieved, mix = (truth[-1] for truth in true_values(chosen))
    assert (retrieved, mix) == pytest.approx((-staying, -staying - 0.75 * (1 - staying)), abs=0.01)
