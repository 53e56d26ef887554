"""This lists the outputs of a study's report in order, with the names by which users and files refer to them."""

import re
from dataclasses import dataclass

from rtbmi.schemas.estimators import load_estimators

# To add an output, write its builder and give it a line here.
#
# On the left is its name, which is its key in [report.outputs]. A figure's name ends in "figure", which tells
# validation that it may share a number with a table. On the right is its builder, as MODULE:FUNCTION within rtbmi.tlf.
# A builder yields its outputs, or none where they do not apply. It is named and not imported, so that a study file
# can be checked without the libraries that draw.

# Only a blinded run has these. A builder is given the StudyResults and its Monitoring.
MONITORING = {
    "follow-up": "monitoring.tables:follow_up_table",
    "follow-up-figure": "monitoring.figures:follow_up_figure",
    "sites": "monitoring.tables:sites_table",
    "sites-figure": "monitoring.figures:sites_figure",
    "discontinuations": "monitoring.tables:discontinuations_table",
    "feasibility": "monitoring.tables:feasibility_table",
    "trend": "monitoring.tables:trend_table",
    "trend-figure": "monitoring.figures:trend_figure",
}

# A builder here is given the StudyResults.
OF_THE_RUN = {
    "changes": "tables.validation:changes_table",
    "deviations": "overview.deviations:deviations_table",
}

# These need at least one analysis with results. A builder is given the StudyResults.
OF_THE_STUDY = {
    "estimands": "overview.estimands:estimands_table",
    "testing": "plan.testing:testing_table",
    "summary": "overview.all_analyses:summary_table",
    "forest-figure": "overview.all_analyses:forest_plots",
}

# The next five parts repeat, analysis by analysis.

# These precede the first analysis of each dataset. A builder is given the Sections of all the analyses of those data.
OF_EACH_DATASET = {
    "missing": "tables.missing_data:missing_by_visit_table",
    "patterns": "tables.missing_data:patterns_table",
    "discontinuation-figure": "figures.discontinuation:discontinuation_figure",
    "observed": "tables.descriptive:observed_values_table",
}

# These precede an analysis's results. A builder is given the analysis's Section.
OPENING_EACH_ANALYSIS = {
    "events": "tables.events:events_table",
}

# Each estimator but that of the means has this output, named by its key. It is given the Section and the Description.
OF_EACH_ESTIMATOR = "tables.estimates:estimates_table"

# A builder is given the analysis's Section.
OF_EACH_ANALYSIS = {
    "primary": "tables.estimates:endpoint_table",
    "earlier-visits": "tables.estimates:earlier_visit_tables",
    "visits": "tables.estimates:by_visit_table",
    "subgroups": "plan.subgroups:subgroup_table",
    "subgroup-figure": "plan.subgroups:subgroup_figures",
    "change-figure": "figures.change_over_time:change_over_time_figure",
    "trajectory-figure": "figures.trajectories:trajectories_figure",
    "distribution-figure": "figures.distributions:distributions_figure",
    "distributions": "tables.descriptive:distributions_table",
    "monte-carlo": "tables.estimates:monte_carlo_table",
}

# Each arm that is compared with the reference has these. A builder is given the Section and the arm's name.
OF_EACH_COMPARISON = {
    "tipping": "plan.tipping:tipping_table",
    "tipping-figure": "plan.tipping:tipping_figure",
}

# Each dataset has these, after the last analysis. A builder is given the Sections of all the analyses of those data.
LISTINGS = {
    "listing": "tables.missing_data:imputed_subjects_listing",
}

# A builder is given the StudyResults.
APPENDICES = {
    "methods": "text.appendix.methods:methods_appendix",
    "settings": "text.appendix.settings:settings_table",
    "diagnostics": "text.appendix.settings:diagnostics_table",
    "accounting": "tables.validation:accounting_table",
    "findings": "tables.validation:findings_table",
}


def registered_outputs() -> dict[str, str]:
    """Return the builder of every output, by the output's name."""
    of_estimators = {each.key: OF_EACH_ESTIMATOR for each in load_estimators() if not each.gives_means}
    of_analyses = OPENING_EACH_ANALYSIS | of_estimators | OF_EACH_ANALYSIS | OF_EACH_COMPARISON
    return MONITORING | OF_THE_RUN | OF_THE_STUDY | OF_EACH_DATASET | of_analyses | LISTINGS | APPENDICES


DUMMY_ARMS = "Blinded: the arms are dummies, so no result says anything about treatment."
ARMS_CHANGED = "Blinding changed"  # This kind of change means that no results were compared.


@dataclass(frozen=True)
class Change:
    kind: str  # such as "Values changed"
    what: str
    before: str = ""
    after: str = ""


@dataclass(frozen=True)
class Changes:
    since: str  # the earlier run's folder
    items: tuple[Change, ...]


def file_name(text: str) -> str:
    """Return a name that is safe in any system's paths. Different texts can give one name, so callers add a number."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("._-")[:60] or "unnamed"
