"""Large trials still lay out."""

import pytest

from reports import assert_well_laid_out, outputs, pages
from rtbmi.tlf.model import Column, Group, TextTable, text_column
from rtbmi.tlf.render.fonts import text_width
from rtbmi.tlf.render.layout import lay_out
from trials import RUBIN, study, to_bds, wide_trial


@pytest.mark.slow
def test_long_names_six_arms_and_twenty_visits(tmp_path):
    arms = [
        "Placebo",
        *(
            f"Investigational product {mg} mg once weekly, by subcutaneous injection, on top of metformin"
            for mg in (1, 2, 5, 10)
        ),
        "X" * 70,
    ]
    wide = wide_trial(arms=arms, visits=20, n=45, dropout=0.005)
    keys = study(20, inference=["rubin", "jackknife"], imputations=5, model="common", better="lower", margin=1)
    keys["analysis"].append({"id": "a-second-analysis-with-a-long-name", "based_on": "a", "detail": "brief", **RUBIN})
    keys["study"]["title"] = "A randomised, double-blind, placebo-controlled, dose-ranging trial " * 5
    pdf = outputs(keys, to_bds(wide))["report.pdf"]
    (tmp_path / "report.pdf").write_bytes(pdf)
    assert_well_laid_out(pages(pdf))


def test_a_row_under_a_subheading_has_room_for_its_indent():
    label, columns = "Drug 10 mg vs Placebo", [text_column(), *[Column("Estimate")] * 12]
    table = TextTable(columns, [Group("Heading", [["Subheading"], [label, *"1" * 12]])])
    for width in range(300, 700, 10):  # Some of these leave a panel with no room to spare.
        for panel in lay_out(table, width):
            assert panel.widths[0] >= 20 + text_width(label) + 8  # The style pads it on the left and on the right.
