"""The results of all a study's analyses are stacked into the tables that it writes."""

from collections.abc import Mapping

import pandas as pd

from rtbmi.methods.blinded import without_decisions
from rtbmi.methods.multiplicity.hypotheses import decision_table
from rtbmi.methods.result import Result
from rtbmi.schemas.results import RESULTS, SUBGROUPS, TESTING, TIPPING, TIPPING_POINTS, checked, stacked
from rtbmi.schemas.study import Study


def result_tables(study: Study, results: Mapping[str, Result]) -> dict[str, pd.DataFrame]:
    """Return the tables by their file names. All but the first are empty unless the study asks for them."""
    study = study.with_only(results)
    tipping = {name: result.tipping for name, result in results.items() if result.tipping}
    subgroups = {name: result.subgroups for name, result in results.items() if result.subgroups is not None}
    testing = decision_table(study.testing, study, results) if study.testing else stacked({}, TESTING)
    tables = {
        "results.csv": stacked({name: result.table for name, result in results.items()}, RESULTS),
        "tipping.csv": stacked({name: tables.grid for name, tables in tipping.items()}, TIPPING),
        "tipping-points.csv": stacked({name: tables.points for name, tables in tipping.items()}, TIPPING_POINTS),
        "subgroups.csv": stacked(subgroups, SUBGROUPS),
        "testing.csv": checked(TESTING, testing),
    }
    return without_decisions(tables) if study.study.blind else tables
