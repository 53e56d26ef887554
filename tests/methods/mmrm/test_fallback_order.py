"""What an MMRM does when a structure cannot be fitted, and what it says about the data."""

import re

import numpy as np
import pytest

import rtbmi
import slow
from reports import built, named, words
from trials import analyse, endpoint, run, study, to_bds, wide_trial

WIDE = wide_trial(n=30, visits=4)
ORDER = ["us", "toeph", "ar1h", "cs"]


def fitted(wide, **keys):
    return run(to_bds(wide), estimator="mmrm", **keys)


def said(results):
    return " ".join(finding.problem for finding in results.findings)


def test_the_first_structure_that_converges_is_used_and_the_others_are_named():
    has_last = WIDE["Week 4"].notna()
    wide = WIDE.assign(**{"Week 1": WIDE["Week 1"].mask(has_last)})
    wide = wide.assign(**{"Week 4": wide["Week 4"].mask(wide.index % 3 == 0)})
    wide.loc[wide.index % 3 == 0, "Week 1"] = WIDE["Week 1"]
    results = fitted(wide, mmrm={"covariance": ORDER})
    fit = results.diagnostics["a"].mmrm
    assert (fit.structure, [each.structure for each in fit.left]) == ("ar1h", ["us", "toeph"])
    assert 'With "us", no subject has both "Week 1" and "Week 4"' in said(results)
    alone = fitted(wide, mmrm={"covariance": ["ar1h"]})
    assert results.table.equals(alone.table)


@pytest.mark.parametrize(
    ("last_visit", "reason"),
    [
        (WIDE["Week 3"] + 0.5 * (WIDE["Week 2"] - WIDE["Week 1"]), "on the boundary: the correlations"),
        (WIDE["Week 4"].where(WIDE.index.isin(WIDE.dropna().groupby("TRT01P").head(1).index)), "too few subjects"),
    ],
)
def test_a_fit_on_the_boundary_has_not_converged(last_visit, reason):
    wide, keys = WIDE.assign(**{"Week 4": last_visit}), {"by_visit": []} if "few" in reason else {}
    with pytest.raises(rtbmi.InputError, match=f"did not converge.*{reason}.*simpler structures"):
        fitted(wide, mmrm=keys)
    assert fitted(wide, mmrm={**keys, "covariance": ["us", "cs"]}).diagnostics["a"].mmrm.structure == "cs"


def test_subjects_with_no_response_are_left_out_and_counted():
    has_none = WIDE.filter(like="Week").isna().all(axis=1)
    results, fit = fitted(WIDE), fitted(WIDE).diagnostics["a"].mmrm
    assert fit.without_response == WIDE[has_none]["TRT01P"].value_counts().to_dict()
    assert f"leaves out {has_none.sum()} of the 60 subjects" in said(results)
    without_them = analyse(WIDE[~has_none], estimator="mmrm")
    np.testing.assert_allclose(results.table[["estimate", "se", "df"]], without_them[["estimate", "se", "df"]], 1e-7)


def test_a_structure_that_makes_intervals_too_narrow_is_a_warning():
    change = WIDE["Week 4"] - WIDE["BASE"]
    wide = WIDE.assign(**{"Week 4": WIDE["BASE"] + 4 * change})
    assert 'The structure "cs" may not suit' in said(fitted(wide, mmrm={"covariance": ["cs"]}))
    assert "may not suit" not in said(fitted(wide, mmrm={"covariance": ["csh"]}))


def test_ls_means_that_dropout_has_moved_are_a_warning():
    whole = wide_trial(n=300, visits=2, dropout=0)
    leaves = (whole["BASE"] > whole["BASE"].median()) & (whole.index % 3 > 0)
    results = fitted(whole.assign(**{visit: whole[visit].mask(leaves) for visit in ("Week 1", "Week 2")}))
    gap = float(re.search(r"would be about (\S+) lower", said(results))[1])

    seen = whole[~leaves].assign(change=whole["Week 2"] - whole["BASE"])
    slope = slow.smf.ols("change ~ TRT01P + BASE", seen).fit().params["BASE"]
    assert -gap == pytest.approx(slope * (whole["BASE"].mean() - seen["BASE"].mean()), abs=0.005)
    assert "would be about" not in said(fitted(whole.assign(**{"Week 2": whole["Week 2"].mask(whole.index % 3 == 0)})))


@pytest.mark.slow
def test_a_level_that_a_visit_lacks_spoils_only_the_ls_means():
    wide = WIDE.assign(**{"Week 4": WIDE["Week 4"].mask(WIDE["SITE"] == "West")})
    keys = {"factors": ["SITE"], "mmrm": {"by_visit": ["baseline", "SITE"]}}
    results = fitted(wide, **keys)
    assert np.isfinite(endpoint(results.table)["se"])
    assert np.isnan(endpoint(results.table, "lsmean")["estimate"])
    assert 'no subject with SITE "West" is observed at "Week 4"' in said(results)
    report, _ = built(study(4, estimator="mmrm", **keys), to_bds(wide))
    assert "NE" in words(*named(report, "primary"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"strategy": "rtb"}, 'cannot follow "rtb"'),
        ({"events": {"reason": "SITE", "strategies": {"West": "jr"}}}, 'cannot follow "jr"'),
        ({"inference": ["bootstrap"]}, 'cannot use "bootstrap"'),
        ({"tipping": {"Active": [0, 1, 1]}}, "no imputed values to add δ to"),
        ({"responder": {"op": "<", "threshold": 1}}, "no subject a value to classify"),
        ({"variance": "hc3"}, "variances of an ANCOVA"),
        ({"interactions": True}, "share their slopes"),
        ({"ancillary": {"covariates": ["AGE"]}}, "Only an imputation model"),
        ({"mmrm": {"by_visit": ["AGE"]}}, 'no covariate or factor "AGE"'),
        ({"estimator": "multiple-imputation", "mmrm": {"covariance": ["cs"]}}, "settings of an MMRM"),
        ({"estimator": "multiple-imputation", "inference": ["sandwich"]}, "Only an MMRM"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, reason):
    with pytest.raises(rtbmi.InputError, match=reason):
        analyse(WIDE, **{"estimator": "mmrm", **keys})
