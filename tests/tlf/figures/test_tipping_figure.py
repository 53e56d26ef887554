from dataclasses import replace

import numpy as np
import pytest

from reports import built
from rtbmi.tlf.plan import tipping
from trials import RUBIN, bds_trial, study


@pytest.mark.slow
def test_rounding_does_not_move_the_labels_of_contours(monkeypatch):
    settings = study(**RUBIN, tipping={"Active": [0, 5, 0.25], "Placebo": [-5, 0, 0.25]})
    draw = tipping._draw_two_way

    def draw_with_other_last_digits(axes, grid):
        noise = np.random.default_rng(0).normal(0, 1e-14, len(grid.cells))
        return draw(axes, replace(grid, cells=grid.cells.assign(estimate=grid.cells["estimate"] * (1 + noise))))

    (figure,) = built(settings, bds_trial(), ["tipping-figure"])[0].outputs
    monkeypatch.setattr(tipping, "_draw_two_way", draw_with_other_last_digits)
    (again,) = built(settings, bds_trial(), ["tipping-figure"])[0].outputs
    assert again.body.svg == figure.body.svg
