"""A sponsor's own templates."""

import pytest

import rtbmi
from reports import outputs
from trials import write_study


@pytest.mark.slow
@pytest.mark.parametrize(
    ("template", "why"), [("{% if %}", "line 1"), ('<img src="file:///logo.png">', "may not fetch")]
)
def test_a_bad_template(template, why, tmp_path):
    (tmp_path / "report.html").write_text(template)
    with pytest.raises(rtbmi.InputError, match=why):
        outputs(write_study(tmp_path, top={"report": {"templates": "."}}, detail="brief"))
