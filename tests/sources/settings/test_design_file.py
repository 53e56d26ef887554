"""Design files, which describe a trial to simulate."""

import pytest

from cli import rtbmi
from rtbmi import InputError
from rtbmi.sources.settings.design_file import load_design
from shared import CHECKOUT
from trials import design


@pytest.mark.slow
def test_bad_designs_are_refused(tmp_path):
    assert len(load_design(CHECKOUT / "docs" / "design.toml", None)[0].analysis) == 2
    with pytest.raises(InputError, match=r"observed; the imputation model needs|No subject has a value"):
        load_design(design(tmp_path / "d.toml", size=8, alpha0=0.5), None)
    (tmp_path / "d.toml").write_text(design(tmp_path / "d.toml").read_text().replace("0.5", "-0.9"))
    with pytest.raises(InputError, match='arm "Placebo": The covariance must be symmetric and positive definite'):
        load_design(tmp_path / "d.toml", None)
    assert rtbmi("simulate").returncode == 2
