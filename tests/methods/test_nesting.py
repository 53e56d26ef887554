"""Factors that lie within one another, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rtbmi
from rtbmi import flows
from trials import RUBIN, RULE, analyse, endpoint, run, to_bds, wide_trial, write_study


def with_sites(wide):
    site = np.arange(len(wide)) // 2 % 6
    severe = np.where(np.arange(len(wide)) // 12 % 2, "severe", "mild")
    region = np.where(site < 3, "Europe", "Asia")
    return wide.assign(
        SITE=site + 101, SITENAME=[f"Clinic {n}" for n in site], REGION=region, STRATUM=np.char.add(region, severe)
    )


WIDE = with_sites(wide_trial(n=60))
COMPLETE = with_sites(wide_trial(n=60, dropout=0))
MMRM = {"estimator": "mmrm", "inference": ["kenward-roger"]}


@pytest.mark.slow
@pytest.mark.parametrize("factors", [["REGION", "SITE"], ["SITE", "REGION"], ["SITE", "SITENAME", "REGION"]])
@pytest.mark.parametrize("keys", [RUBIN, {**RUBIN, "lsmeans": "equal", "responder": RULE}, MMRM])
def test_a_region_adds_nothing_to_its_sites(factors, keys):
    results = run(to_bds(WIDE), factors=factors, **keys)
    pd.testing.assert_frame_equal(results.table, analyse(WIDE, factors=["SITE"], **keys))
    assert any("Each SITE lies within one REGION" in finding.problem for finding in results.findings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factors", "keys"),
    [
        (["REGION", "SITE"], RUBIN),
        (["STRATUM", "SITE"], RUBIN),
        (["STRATUM", "SITE"], {**MMRM, "mmrm": {"by_visit": ["baseline", "STRATUM", "SITE"]}}),
        (["REGION", "SITE"], {**MMRM, "mmrm": {"by_visit": ["baseline", "REGION", "SITE"]}}),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_it_is_the_least_squares_fit_with_both(factors, keys):
    terms = " + ".join(f"C({factor})" for factor in factors)
    theirs = smf.ols(f"Q('Week 3') ~ I(1 * (TRT01P == 'Active')) + BASE + {terms}", COMPLETE).fit()
    arm = next(name for name in theirs.params.index if "Active" in name)
    row = endpoint(analyse(COMPLETE, factors=factors, **keys))
    assert (row["estimate"], row["se"]) == pytest.approx((theirs.params[arm], theirs.bse[arm]), rel=1e-6)


@pytest.mark.slow
def test_factors_that_overlap_can_be_imputed_and_resampled():
    table = analyse(WIDE, factors=["STRATUM", "SITE"], inference=["bootstrap", "rubin"], resamples=100, responder=RULE)
    assert np.isfinite(table["se"]).all()


@pytest.mark.parametrize("keys", [{"lsmeans": "equal"}, {"interactions": True}])
def test_what_factors_that_overlap_leave_open_is_refused(keys):
    with pytest.raises(rtbmi.InputError, match='Some effects of "SITE" cannot be told from those of "STRATUM"'):
        analyse(WIDE, factors=["STRATUM", "SITE"], **RUBIN, **keys)


def test_sites_that_each_have_one_arm_are_refused():
    with pytest.raises(rtbmi.InputError, match=r'"SITE" is collinear with the arm\.'):
        analyse(WIDE.assign(SITE=np.arange(len(WIDE)) % 6), factors=["SITE"], covariates=["AGE"], **RUBIN)


def test_the_report_has_the_note(home, tmp_path, monkeypatch):
    monkeypatch.setattr("rtbmi.tlf.deliverables.render_pdf", lambda *arguments: b"")  # only the RTF is read
    path = write_study(tmp_path, to_bds(WIDE), top={"output": {"rtf": True}}, factors=["REGION", "SITE"], **RUBIN)
    (table,) = (flows.run_study(path, tmp_path / "out") / "rtf").glob("*findings.rtf")
    assert "Each SITE lies within one REGION" in table.read_text()
