"""What a study asks of its outputs is checked with its data."""

import pyarrow as pa
import pytest
from pyarrow import parquet

import rtbmi
from exports import adam_trial, validated
from trials import RUBIN, bds_trial, study


def test_requests_that_cannot_be_met_are_refused_before_any_work():
    report = {"arm_order": ["Actve"], "outputs": {"a/primry": {}, "visits": {"number": 2}, "primary": {"number": 2}}}
    keys = {**study(covariates=["AGEATSTART"], **RUBIN), "report": report, "output": {"imputed": "xpt"}}
    with pytest.raises(rtbmi.InputError) as caught:
        rtbmi.analyze(keys, bds=bds_trial().rename(columns={"AGE": "AGEATSTART"}))
    for expected in ('Did you mean "a/primary"', 'no arm "Actve"', 'the number "2"', "cannot name a column in XPT 5"):
        assert expected in str(caught.value)


def test_an_mmrm_has_no_imputed_data_to_write():
    keys = {**study(estimator="mmrm"), "output": {"imputed": "csv"}}
    with pytest.raises(rtbmi.InputError, match="Every analysis is an MMRM"):
        rtbmi.analyze(keys, bds=bds_trial())
    keys["analysis"] += study(id="b", **RUBIN)["analysis"]
    assert 'no imputed data are written for "a"' in str(rtbmi.analyze(keys, bds=bds_trial()).findings[0])


def about_export(bds, form, top=None, **keys):
    _, checked = validated(bds, top={"output": {"imputed": form}, **(top or {})}, **keys)
    return [f"{finding.severity}: {finding.problem}" for finding in checked.findings]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"PARAM": "Glucose (µmol/L)"}, 'warning: In PARAM, "Glucose (µmol/L)" is not plain ASCII'),
        ({"STUDYID": "A\tB"}, "warning: In STUDYID"),
        ({"AGE": lambda bds: bds["AGE"].mask(bds["USUBJID"] == "S0001", 1e-80)}, "warning: AGE has values below"),
    ],
)
def test_what_an_xpt_may_not_give_back_is_warned_of(changes, expected):
    bds = adam_trial().assign(**changes)
    (finding,) = about_export(bds, "xpt", covariates=["AGE"])
    assert finding.startswith(expected)
    assert not about_export(bds, "json", covariates=["AGE"])


@pytest.mark.slow
def test_text_is_measured_in_bytes():
    bds = adam_trial().assign(PARAM="é" * 101)
    with pytest.raises(rtbmi.InputError, match=r"In PARAM, .* is over the 200 bytes"):
        about_export(bds, "xpt")
    assert "ADaM does not allow" in about_export(bds, "csv")[0]
    assert not about_export(bds.assign(PARAM="e" * 200), "xpt")


def test_a_long_label_or_parameter_code_stops_nothing(tmp_path):
    table = pa.Table.from_pandas(adam_trial().assign(PARAMCD="TOTAL_SCORE"))
    fields = [field.with_metadata({"label": "x" * (40 + (field.name == "AGE"))}) for field in table.schema]
    parquet.write_table(table.cast(pa.schema(fields)), tmp_path / "bds.parquet")
    label, code = about_export(None, "xpt", {"data": {"bds": str(tmp_path / "bds.parquet")}}, covariates=["AGE"])
    assert label.startswith("warning: The label of AGE is over the 40 bytes")
    assert code.startswith('note: PARAMCD is "TOTAL_SCORE"')
