"""The exported imputed datasets."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pyarrow import parquet

from rtbmi import flows
from rtbmi.methods.graph import complete_block, fit_models, run_analysis
from rtbmi.methods.plan import make_plan
from rtbmi.schemas.imputed_data import EXPORT_LABELS
from rtbmi.sources.settings.study_file import load_study
from rtbmi.tlf.datasets.imputed import imputed_bds
from trials import RUBIN, bds_trial, endpoint, prepared, study, write_study


def test_the_exported_data_give_the_reported_numbers_with_statsmodels_alone(home, no_pdf, tmp_path):
    bds, top = bds_trial(gaps=0.1), {"output": {"imputed": ["xpt", "parquet", "csv"]}}
    folder = flows.run_study(write_study(tmp_path, bds, top, factors=["SITE"]), tmp_path / "out")
    path = folder / "imputed" / "1-a.xpt"
    data, meta = pyreadstat.read_xport(path)
    assert path.read_bytes().startswith(b"HEADER RECORD*******LIBRARY HEADER")  # version 5
    assert meta.column_names_to_labels["IMPNUM"] == "Imputation Number"
    assert parquet.read_schema(path.with_suffix(".parquet")).field("CHG").metadata[b"label"] == b"Change from Baseline"
    for other in (pd.read_parquet(path.with_suffix(".parquet")), pd.read_csv(path.with_suffix(".csv")).fillna("")):
        pd.testing.assert_frame_equal(other, data, check_dtype=False, rtol=1e-15)
    assert set(data["DTYPE"]) == {"", "MAR", "RTB"}
    assert list(data.query("IMPNUM == 7 and DTYPE == ''")["AVAL"]) == list(bds["AVAL"].dropna())

    model, term = "CHG ~ C(TRTP, Treatment('Placebo')) + BASE + SITE", "C(TRTP, Treatment('Placebo'))[T.Active]"
    fits = [smf.ols(model, one).fit() for _, one in data.query("AVISIT == 'Week 3'").groupby("IMPNUM")]
    estimates, variances = np.array([(fit.params[term], fit.bse[term] ** 2) for fit in fits]).T
    reported = endpoint(pd.read_csv(folder / "results.csv"), inference="rubin")
    assert reported.estimate == pytest.approx(estimates.mean(), abs=1e-10)
    assert reported.se**2 == pytest.approx(variances.mean() + (1 + 1 / 20) * estimates.var(ddof=1), abs=1e-10)


def exported(bds, **keys):
    """Without a flow: the data, and the results of the same analysis."""
    keys = {**RUBIN, "imputations": 4, **keys}
    data, method = prepared(bds, **keys), load_study(study(**keys)).study.analysis[0].method
    plan = make_plan(data.trial, method)
    completed = [complete_block(plan, fit_models(plan), block) for block in plan.imputation_blocks]
    return imputed_bds("TEST", data, method, completed), run_analysis(plan).table


@pytest.mark.parametrize(
    ("keys", "added", "model"),
    [
        ({"response": "percent-change"}, "PCHG", "PCHG ~ BASE"),
        ({"transform": "log"}, "R2BASE", "np.log(R2BASE) ~ np.log(BASE)"),
    ],
)
def test_exports_are_as_recorded_and_give_the_results_on_another_scale(keys, added, model):
    bds = bds_trial(gaps=0.1)
    data, results = exported(bds, **keys)
    assert list(data.columns) == [*EXPORT_LABELS, added]
    assert list(data.query("IMPNUM == 2 and DTYPE == ''")["AVAL"]) == list(bds["AVAL"].dropna())
    assert list(data.query("IMPNUM == 2")["BASE"]) == list(bds["BASE"])
    endpoints = data.query("AVISIT == 'Week 3'").groupby("IMPNUM")
    estimates = [-smf.ols(f"{model} + TRTP", one).fit().params["TRTP[T.Placebo]"] for _, one in endpoints]
    assert endpoint(results).estimate == pytest.approx(np.mean(estimates), abs=1e-10)


def test_a_copied_baseline_and_a_bound_come_back_from_logs_exactly():
    carried = exported(bds_trial(), transform="log", strategy="bocf")[0].query("DTYPE == 'BOCF'")
    assert set(carried["CHG"]) == {0}
    bds = bds_trial().assign(AVAL=lambda b: b["AVAL"].clip(17.4, 22.9), BASE=lambda b: b["BASE"].clip(17.4, 22.9))
    imputed = exported(bds, transform="log", bounds=[17.303, 23.007])[0].query("DTYPE != ''")["AVAL"]
    assert (imputed.min(), imputed.max()) == (17.303, 23.007)


def test_subgroups_are_exported_once_and_as_recorded():
    bds = bds_trial().assign(SEX=lambda b: b["USUBJID"].str[-1].map(dict(zip("012345678", "FFFFMMMMM", strict=True))))
    data, _ = exported(bds, factors=["SITE"], subgroups=["SEX", "SITE"])
    assert list(data.columns) == [*EXPORT_LABELS, "SITE", "SEX"]
    assert list(data.query("IMPNUM == 1")["SEX"]) == list(bds["SEX"].fillna(""))
