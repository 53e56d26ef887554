import re
from io import BytesIO

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pyarrow import parquet

import rtbmi
from reports import assert_well_laid_out, outputs, page_with, pages
from rtbmi import flows
from rtbmi.tlf.render.rtf import escape
from trials import RUBIN, bds_trial, endpoint, study, write_study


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


@pytest.fixture(scope="module")
def sponsored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sponsor")
    (folder / "look").mkdir()
    (folder / "look" / "extra.css").write_text(
        '@page { @bottom-left { content: "Confidential"; vertical-align: top } }'
    )
    report = {
        "paper": "A4",
        "decimals": 4,
        "arm_order": ["Active", "Placebo"],
        "footnotes": ["Data cut of 1 March."],
        "templates": "look",
        "outputs": {"a/primary": {"number": "14.2.1", "title": "Our {Own} Title", "footnotes": ["See the plan."]}},
    }
    return outputs(write_study(folder, top={"report": report, "output": {"rtf": True}}))


def test_a_sponsors_settings(sponsored):
    pdf = pages(sponsored["report.pdf"])
    text, row = (
        page_with(pdf, "Table 14.2.1. Our {Own} Title"),
        endpoint(pd.read_csv(BytesIO(sponsored["results.csv"]))),
    )
    assert (round(pdf[0].width), round(pdf[0].height)) == (842, 595)
    assert_well_laid_out(pdf)
    for expected in (
        "Active Placebo",
        f"{row.estimate:.4f} ({row.se:.5f})",
        "See the plan.",
        "1 March.",
        "Confidential",
    ):
        assert expected in text


def test_each_table_has_an_rtf_with_the_same_numbers(sponsored):
    tables = {name: content.decode("ascii") for name, content in sponsored.items() if name.startswith("rtf/")}
    assert len(tables) == 10
    assert all(rtf.count("{") == rtf.count("}") for rtf in tables.values())
    (primary,) = [rtf for name, rtf in tables.items() if "table_14.2.1-primary" in name]
    in_pdf = re.findall(r"-?\d+\.\d{4,}", page_with(pages(sponsored["report.pdf"]), "Table 14.2.1."))
    assert re.findall(r"-?\d+\.\d{4,}", primary) == in_pdf != []


def test_rtf_escapes():
    assert escape("{\\b é}\n😀") == "\\'7b\\'5cb \\uc1\\u233?\\'7d\\line \\uc1\\u-10179?\\uc1\\u-8704?"


def test_requests_that_cannot_be_met_are_refused_before_any_work():
    report = {"arm_order": ["Actve"], "outputs": {"a/primry": {}, "visits": {"number": 2}, "primary": {"number": 2}}}
    keys = {**study(covariates=["AGEATSTART"], **RUBIN), "report": report, "output": {"imputed": "xpt"}}
    with pytest.raises(rtbmi.InputError) as caught:
        rtbmi.analyze(keys, bds=bds_trial().rename(columns={"AGE": "AGEATSTART"}))
    for expected in ('Did you mean "a/primary"', 'no arm "Actve"', 'the number "2"', "cannot name a column in XPT 5"):
        assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("template", "why"), [("{% if %}", "line 1"), ('<img src="file:///logo.png">', "may not fetch")]
)
def test_a_bad_template(template, why, tmp_path):
    (tmp_path / "report.html").write_text(template)
    with pytest.raises(rtbmi.InputError, match=why):
        outputs(write_study(tmp_path, top={"report": {"templates": "."}}))
