"""An analysis's imputed data, made without a flow."""

from io import BytesIO

import pandas as pd

from rtbmi.methods.graph import complete_block, fit_models
from rtbmi.sources.extract import read_data
from rtbmi.sources.settings.study_file import load_study
from rtbmi.sources.validate import validate_study
from rtbmi.tlf.datasets.imputed import export_imputed
from trials import RUBIN, bds_trial, study


def validated(bds, adsl=None, top=None, **keys):
    """`top` has the keys that are not an analysis's."""
    file = load_study({**study(**{**RUBIN, "imputations": 4, **keys}), **(top or {})})
    return file.study, validate_study(file, read_data(file, bds, adsl).tables)


def export_arguments(bds, adsl=None, top=None, **keys):
    """Those of `imputed_bds` and `adam_bds`."""
    _, checked = validated(bds, adsl, top, **keys)
    plan = checked.plans["a"]
    completed = [complete_block(plan, fit_models(plan), block) for block in plan.imputation_blocks]
    return "TEST", checked.prepared["a"], plan.method, completed


def imputed_bds(*arguments):
    """What a file of `imputed/` holds."""
    return pd.read_parquet(BytesIO(export_imputed(*arguments, "parquet")))


def adam_trial(**options):
    """With a STUDYID, visits that are not numbered 1, 2, 3, numbered arms and a population flag."""
    bds = bds_trial(**options)
    week, is_active = bds["AVISIT"].str[-1].astype(int), bds["TRT01P"] == "Active"
    return bds.assign(STUDYID="ABC-1", AVISITN=10 * week, TRT01PN=50 * is_active + 1, ITTFL="Y")
