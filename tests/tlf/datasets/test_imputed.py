"""The exported imputed datasets."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pyarrow import parquet

from exports import adam_trial, export_arguments, imputed_bds
from rtbmi import flows
from rtbmi.methods.graph import run_analysis
from rtbmi.methods.plan import make_plan
from rtbmi.schemas.imputed_data import EXPORT_LABELS
from trials import bds_trial, endpoint, write_study


def test_the_exported_data_give_the_reported_numbers_with_statsmodels_alone(home, no_pdf, tmp_path):
    bds, top = adam_trial(gaps=0.1), {"output": {"imputed": ["xpt", "parquet", "csv", "json"]}}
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
    assert (set(data["STUDYID"]), set(data["AVISITN"])) == ({"ABC-1"}, {10, 20, 30})

    assert {file.name for file in path.parent.iterdir()} == {"1-a.xpt", "1-a.parquet", "1-a.csv"}
    written = {file.name for file in (folder / "adam").iterdir()}
    assert written == {"admi1.xpt", "admi1.parquet", "admi1.csv", "admi1.json", "derivations.csv"}
    adam, meta = pyreadstat.read_xport(folder / "adam" / "admi1.xpt")
    assert meta.table_name == "ADMI1"
    assert set(pd.read_parquet(folder / "inputs" / "bds.parquet")["STUDYID"]) == {"ABC-1"}

    reported = endpoint(pd.read_csv(folder / "results.csv"), inference="rubin")
    for rows, arm in ((data, "TRTP"), (adam, "TRT01P")):
        term = f"C({arm}, Treatment('Placebo'))"
        endpoints = rows.query("AVISITN == 30").groupby("IMPNUM")
        fits = [smf.ols(f"CHG ~ {term} + BASE + SITE", one).fit() for _, one in endpoints]
        estimates, ses = np.array([(fit.params[f"{term}[T.Active]"], fit.bse[f"{term}[T.Active]"]) for fit in fits]).T
        assert reported.estimate == pytest.approx(estimates.mean(), abs=1e-10)
        assert reported.se**2 == pytest.approx(np.mean(ses**2) + (1 + 1 / 20) * estimates.var(ddof=1), abs=1e-10)


def exported(bds, **keys):
    """Return the imputed data and the results of the same analysis, without running a flow."""
    study, data, method, completed = export_arguments(bds, **keys)
    return imputed_bds(study, data, method, completed), run_analysis(make_plan(data.trial, method)).table


@pytest.mark.slow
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


@pytest.mark.slow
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
