import pytest

from rtbmi.api import run_analyses
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.figures.forest_plot import forest_plots
from rtbmi.tlf.results.section import make_section
from rtbmi.tlf.results.study import gather_study
from trials import RUBIN, RULE, bds_trial, study


@pytest.mark.parametrize(("keys", "is_drawn"), [({}, True), ({"responder": RULE}, False)])
def test_a_margin_is_explained_only_where_it_is_drawn(keys, is_drawn):
    settings = study(**RUBIN)
    settings["analysis"].append({"id": "b", "based_on": "a", "better": "lower", "margin": 1, **keys})
    file = load_study(settings)
    validated = validate_study(file, read_data(file, bds_trial()).tables)
    results = run_analyses(file, validated.plans)
    sections = [
        make_section(file.study.report, a, validated.prepared[a.id], results[a.id]) for a in file.study.analysis
    ]
    (plot,) = forest_plots(gather_study(file.study, sections, ["bds"], None))
    assert ("dotted line" in " ".join(plot.footnotes)) == is_drawn
