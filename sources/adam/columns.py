"""These functions say which columns an analysis reads, and `check_columns` checks that the data have them."""

import re
from collections import Counter
from dataclasses import replace

from rtbmi.schemas.adam_names import DISCONTINUATION_COLUMNS, PERIOD_NUMBERS, SERIES, for_every_period
from rtbmi.schemas.adsl import ADSL
from rtbmi.schemas.bds import BDS
from rtbmi.schemas.findings import Finding, InputError
from rtbmi.schemas.spelling import cell_text, match_key
from rtbmi.schemas.study import Columns, Selection
from rtbmi.sources.adam.validation import Validation
from rtbmi.sources.table import Table

_DEFAULT_ARMS = ("TRT01P", "TRTP")
UNIT_COLUMNS = ("AVALU", "LBSTRESU", "QSSTRESU", "VSSTRESU", "UNIT", "UNITS")
_IMPUTATION_COLUMNS = ("IMPNUM", "_IMPUTATION_", "IMPUTATION_", "IMPUTATION", ".IMP", "_MI_M", "IMPFL", "IMPUTED")
START_COLUMNS = ("TRTSDT", "RANDDT")  # tell when the visits of a subject who attended none were due
IF_NO_BASELINE = (
    'If the outcome has none, like an impression of change, set has_baseline = false and response = "value".'
)
_READ_IF_PRESENT = (
    *("ABLFL", "AVAL", "BASE", "CHG", "DTYPE", "PARAM"),
    *(*UNIT_COLUMNS, *_IMPUTATION_COLUMNS, *SERIES, *PERIOD_NUMBERS),
)


def bare_name(name: str) -> str:
    """Return the name in upper case, without punctuation or spaces."""
    return re.sub(r"[\W_]", "", name.upper())


def arm_column(columns: Columns, *tables: Table | None) -> str:
    there = (name for name in _DEFAULT_ARMS if any(table and table.has(name) for table in tables))
    return columns.arm or next(there, _DEFAULT_ARMS[0])


def term_columns(selection: Selection) -> list[tuple[str, str]]:
    """Return each covariate and factor, with the study-file key that lists it."""
    lists = {
        "covariates": selection.covariates,
        "factors": selection.factors,
        "ancillary.covariates": selection.ancillary.covariates,
        "ancillary.factors": selection.ancillary.factors,
    }
    return [(name, key) for key, listed in lists.items() for name in listed]


def donor_columns(selection: Selection) -> list[tuple[str, str]]:
    """Return each term that is listed for the retrieved dropouts' regression, with the key that lists it."""
    donors = selection.donor_kind.donors
    lists = {"events.donors.covariates": donors.covariates, "events.donors.factors": donors.factors}
    return [(name, key) for key, listed in lists.items() for name in listed or ()]


def subject_level_columns(selection: Selection) -> list[tuple[str, str]]:
    named: list[tuple[str | None, str]] = [(name, "population") for name in selection.population_conditions]
    for kind in selection.event_kinds:
        named += [(kind.reason, "events.reason"), (kind.date, "events.date")]
    groups = [(name, "subgroups") for name in selection.subgroups] + [(name, "strata") for name in selection.strata]
    terms = term_columns(selection) + donor_columns(selection)
    return terms + groups + [(name, key) for name, key in named if name]


def columns_read(columns: Columns, selection: Selection) -> set[str]:
    """Return every column that can bear on a result, in upper case."""
    arms = [columns.arm] if columns.arm else [*_DEFAULT_ARMS, *for_every_period("TRTP")]
    named = [columns.subject, columns.visit, columns.value, columns.baseline, columns.parameter, *selection.where]
    named += [name for name, _ in subject_level_columns(selection)]
    named += [f"{columns.visit}N", *selection.visits]  # the visits are columns in wide data
    if any(kind.date for kind in selection.event_kinds):
        named.append(columns.date)
    if any(kind.date and kind.counts_from_the_start for kind in selection.event_kinds):
        named += [*START_COLUMNS, *for_every_period("TRTSDT")]
    if selection.not_yet_due in ("exclude", "mar"):
        named += [columns.date, *DISCONTINUATION_COLUMNS]
    arm_codes = [f"{arm}N" for arm in arms]
    return {name.upper() for name in (*named, *arms, *arm_codes, *_READ_IF_PRESENT)}


def check_columns(validation: Validation) -> tuple[str, str]:
    """Add an error for each absent column, and stop only if the rows cannot be told apart without it.

    Return the arm's column, and the visit whose value is the baseline, which is empty if a column or ABLFL gives that.
    """
    bds, columns, selection = validation.bds, validation.columns, validation.selection
    essential = []  # the columns that the schemas require, and those that choose the rows
    for role in BDS.columns | ADSL.columns:
        for table, schema in zip(validation.tables, (BDS, ADSL), strict=False):
            if role in schema.columns and schema.columns[role].required:
                key = (schema.columns[role].metadata or {}).get("key")
                essential.append((getattr(columns, key), f"columns.{key}", table) if key else (role, "it", table))
    essential += [(name, "where", bds) for name in selection.where]
    if selection.parameter is not None or selection.ancillary.parameters or columns.parameter != Columns().parameter:
        essential.append((columns.parameter, "columns.parameter", bds))
    for name, key, table in essential:
        check_present(validation, name, key, [table])

    arm = arm_column(columns, validation.adsl, bds)
    check_present(validation, arm, "columns.arm", validation.tables)
    baseline_visit = _check_baseline(validation) if selection.has_baseline else ""
    if any(kind.date for kind in selection.event_kinds):
        check_present(validation, columns.date, "columns.date", [bds])
    for name, key in subject_level_columns(selection):
        check_present(validation, name, key, validation.tables)

    _check_nothing_is_named_twice(validation)
    if not all(table.has(name) for name, _, table in essential):
        raise InputError(validation.findings)
    return arm, baseline_visit


def check_present(validation: Validation, name: str, key: str, tables: list[Table]) -> None:
    """Add an error unless one of these tables has the column that the study file's `key` names."""
    if any(table.has(name) for table in tables):
        return
    first, *others = tables
    kind = f"column, here or in {others[0].name}, named" if others else "column"
    # A message names only the columns that the user's file has.
    there = list(validation.wide_columns if validation.wide and first is validation.bds else first.frame.columns)
    there += [column for table in others for column in table.frame.columns]
    there += [column for table in tables for column in table.unread]
    validation.not_found(first, "", kind, name, dict.fromkeys(there), key)


def _check_nothing_is_named_twice(validation: Validation) -> None:
    selection = validation.selection
    read = columns_read(validation.columns, selection)
    for table in validation.tables:
        for name in read.intersection(table.repeated):
            validation.error(table, f"column {name}", "More than one column has this name.", "Remove or rename one.")

    times_listed = Counter(name.upper() for name, _ in term_columns(selection))
    for name, count in times_listed.items():
        if count > 1:
            validation.findings.append(Finding("", "", f'"{name}" is listed under two keys.', "List it once."))
    if match_key(selection.parameter) in map(match_key, selection.ancillary.parameters):
        finding = Finding("", "key ancillary.parameters", "It lists the outcome itself.", "Remove that.")
        validation.findings.append(finding)


def _check_baseline(validation: Validation) -> str:
    """Check that something gives the baselines, and return the visit that holds them if no BDS column does."""
    bds, columns = validation.bds, validation.columns
    is_default = columns.baseline.upper() == Columns().baseline
    is_flagged = is_default and bds.has("ABLFL")  # which stands in for BASE, but not for one that the study file names
    if is_flagged or bds.has(columns.baseline):
        return ""
    names_a_column = is_default or validation.home_of(columns.baseline)
    wanted, visit = match_key("Baseline" if names_a_column else columns.baseline), ""
    if bds.has(columns.visit) and wanted not in validation.visit_positions:
        visit = next((cell_text(cell) for cell in bds.cells(columns.visit).unique() if match_key(cell) == wanted), "")
    if not (visit or validation.home_of(columns.baseline)):
        check_present(validation, columns.baseline, "columns.baseline", validation.tables)
        absent = validation.findings.pop()
        validation.findings.append(replace(absent, remedy=f"{absent.remedy} {IF_NO_BASELINE}"))
    return visit
