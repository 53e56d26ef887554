"""The columns of the imputed datasets."""

from rtbmi.schemas.study import Method

# The imputed datasets' own columns, with their labels.
EXPORT_LABELS = {
    "STUDYID": "Study Identifier",
    "USUBJID": "Unique Subject Identifier",
    "TRTP": "Planned Treatment",
    "IMPNUM": "Imputation Number",
    "PARAMCD": "Parameter Code",
    "PARAM": "Parameter",
    "AVISIT": "Analysis Visit",
    "AVISITN": "Analysis Visit (N)",
    "AVAL": "Analysis Value",
    "BASE": "Baseline Value",
    "CHG": "Change from Baseline",
    "DTYPE": "Derivation Type",
}


def export_labels(method: Method) -> dict[str, str]:
    """Those of one analysis, whose scale may add a column."""
    if method.on_logs:
        return EXPORT_LABELS | {"R2BASE": "Ratio to Baseline"}
    if method.response == "percent-change":
        return EXPORT_LABELS | {"PCHG": "Percent Change from Baseline"}
    return EXPORT_LABELS
