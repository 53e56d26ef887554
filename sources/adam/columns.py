"""Which columns an analysis reads, and whether they are there."""

from collections import Counter

from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import cell_text, match_key
from rtbmi.schemas.study import Columns, Events, Selection
from rtbmi.sources.adam.validation_log import Review
from rtbmi.sources.table import Table

DEFAULT_ARMS = ("TRT01P", "TRTP")
UNIT_COLUMNS = ("AVALU", "LBSTRESU", "QSSTRESU", "VSSTRESU", "UNIT", "UNITS")
IMPUTATION_COLUMNS = ("IMPNUM", "_IMPUTATION_", "IMPUTATION_", "IMPUTATION", ".IMP", "_MI_M", "IMPFL", "IMPUTED")
READ_IF_PRESENT = ("ABLFL", "AVAL", "BASE", "CHG", "DTYPE", "PARAM", *UNIT_COLUMNS, *IMPUTATION_COLUMNS)


def arm_column(columns: Columns, *tables: Table | None) -> str:
    present = (name for name in DEFAULT_ARMS if any(table and table.has(name) for table in tables))
    return columns.arm or next(present, DEFAULT_ARMS[0])


def term_columns(selection: Selection) -> list[tuple[str, str]]:
    """Each covariate and factor, with the study-file key that lists it."""
    lists = {
        "covariates": selection.covariates,
        "factors": selection.factors,
        "ancillary.covariates": selection.ancillary.covariates,
        "ancillary.factors": selection.ancillary.factors,
    }
    return [(name, key) for key, listed in lists.items() for name in listed]


def subject_level_columns(selection: Selection) -> list[tuple[str, str]]:
    events = selection.events or Events()
    named = {"population": selection.population, "events.reason": events.reason, "events.date": events.date}
    return term_columns(selection) + [(name, key) for key, name in named.items() if name]


def columns_read(columns: Columns, selection: Selection) -> set[str]:
    """Every column that can bear on a result, in upper case."""
    arms = [columns.arm] if columns.arm else DEFAULT_ARMS
    named = [columns.subject, columns.visit, columns.value, columns.baseline, columns.parameter, *selection.where]
    named += [name for name, _ in subject_level_columns(selection)]
    named += [f"{columns.visit}N", *selection.visits]  # the visits are columns in wide data
    named += [columns.date] if selection.events and selection.events.date else []
    return {name.upper() for name in (*named, *arms, *(f"{arm}N" for arm in arms), *READ_IF_PRESENT)}


def baseline_visit(review: Review) -> str:
    """The visit whose value is the baseline, where no column holds it: the one so named, or else Baseline."""
    bds, columns = review.bds, review.columns
    is_default = columns.baseline.upper() == Columns().baseline
    if bds.has(columns.baseline) or not bds.has(columns.visit) or (is_default and bds.has("ABLFL")):
        return ""
    wanted = match_key("Baseline" if is_default or review.home_of(columns.baseline) else columns.baseline)
    if wanted in map(match_key, review.selection.visits):
        return ""
    return next((cell_text(visit) for visit in bds.cells(columns.visit).unique() if match_key(visit) == wanted), "")


def check_columns(review: Review) -> None:
    """Note each absent column. Stop only if the rows cannot be told apart without it."""
    bds, adsl, columns, selection = review.bds, review.adsl, review.columns, review.selection

    def require(name: str, key: str, *tables: Table | None) -> bool:
        searched = [table for table in tables if table]
        if any(table.has(name) for table in searched):
            return True
        kind = "column" if len(searched) == 1 else f"column, here or in {searched[1].name}, named"
        there = dict.fromkeys(column for table in searched for column in table.frame.columns)
        review.not_found(searched[0], "", kind, name, there, key)
        return False

    essential = [require(columns.subject, "columns.subject", table) for table in (bds, adsl) if table]
    essential += [require(columns.visit, "columns.visit", bds), require(columns.value, "columns.value", bds)]
    essential += [require(name, "where", bds) for name in selection.where]
    if selection.parameter is not None or selection.ancillary.parameters or columns.parameter != Columns().parameter:
        essential.append(require(columns.parameter, "columns.parameter", bds))
    require(arm_column(columns, adsl, bds), "columns.arm", bds, adsl)
    if not (baseline_visit(review) or (bds.has("ABLFL") and columns.baseline.upper() == Columns().baseline)):
        require(columns.baseline, "columns.baseline", bds, adsl)
    if selection.events and selection.events.date:
        require(columns.date, "columns.date", bds)
    for name, key in subject_level_columns(selection):
        require(name, key, bds, adsl)

    for table in filter(None, (bds, adsl)):
        for name in columns_read(columns, selection).intersection(table.repeated):
            review.error(table, f"column {name}", "More than one column has this name.", "Remove or rename one.")
    for name, count in Counter(name.upper() for name, _ in term_columns(selection)).items():
        if count > 1:
            review.findings.append(Finding("", "", f'"{name}" is listed under two keys.', "List it once."))
    if match_key(selection.parameter) in map(match_key, selection.ancillary.parameters):
        review.findings.append(Finding("", "key ancillary.parameters", "It lists the outcome itself.", "Remove that."))
    if not all(essential):
        raise InputError(review.findings)
