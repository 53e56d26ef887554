"""`post_primary_table` shows a new run's primary analysis in Prefect's UI, as an artifact."""

import re
from pathlib import Path
from typing import Any

from prefect.artifacts import create_table_artifact

from rtbmi.flows.run_log import logger, stored_cautions
from rtbmi.methods.contract import is_on_log_scale
from rtbmi.schemas.findings import headlines
from rtbmi.schemas.outputs import DUMMY_ARMS
from rtbmi.schemas.study import Analysis
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.tlf.datasets.csv_files import read_results


def post_primary_table(file: StudyFile, folder: Path) -> None:
    """Post the table even if it is empty, or an earlier run's would pass for the latest."""
    primary = file.study.primary
    rows = _endpoint_rows(primary, folder)
    key = re.sub("[^a-z0-9]+", "-", f"primary {file.study.study.id} {Path(file.name).stem}".lower()).strip("-")
    about = f"Primary analysis at the endpoint, from {folder.name}"
    if file.study.study.blind:
        about = f"{DUMMY_ARMS} {about}"
    if not rows:
        about += ". This run has no result for it"
    if any(is_on_log_scale(row["quantity"]) for row in rows):
        about += ". The se of a ratio or an odds ratio is that of its log"
    if cautions := headlines(stored_cautions(folder).get(primary.id, ())):
        about += f". Caution: {cautions}"
    try:
        create_table_artifact(rows, key, about)
    except Exception as error:  # the run is sealed, and stands whatever becomes of this
        logger.warning("The primary table could not be posted to Prefect: %s", error)


def _endpoint_rows(primary: Analysis, folder: Path) -> list[dict[Any, Any]]:
    """Return the analysis's rows at its endpoint. A blinded run has none if its dummy arms could not be analysed."""
    table = read_results(folder / "results.csv")
    rows = table[(table["analysis"] == primary.id) & (table["visit"] == primary.visits[-1])]
    rows = rows.sort_values("primary", ascending=False, kind="stable")
    labels = ["quantity", *(["responder"] if (rows["responder"] != "").any() else []), "arm", "inference", "primary"]
    return rows[[*labels, "estimate", "se", "lower", "upper", "p_value"]].round(4).to_dict("records")
