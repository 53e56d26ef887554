"""The exported imputed datasets."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pyarrow import parquet

from rtbmi import flows
from trials import bds_trial, endpoint, write_study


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
