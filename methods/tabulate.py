"""Pooled estimates as the rows of results.csv."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.plan import Plan
from rtbmi.methods.pool import Pooled
from rtbmi.methods.trial import Floats

OF_ONE_ARM = ("lsmean", "proportion")


def conclusion(lower: float, upper: float) -> str:
    if np.isnan(lower):
        return "not estimable"
    return "significantly lower" if upper < 0 else "significantly higher" if lower > 0 else "not significant"


def tabulate(plan: Plan, estimate: Floats, mc_error: Floats, pooled: Mapping[str, Pooled]) -> pd.DataFrame:
    trial, rows = plan.trial, list[dict[str, Any]]()
    for inference, each in pooled.items():
        half, p_value = each.half_width(plan.method.alpha), each.p_value(estimate)
        for q, (visit, quantity, arm) in enumerate(plan.quantities):
            compared, values = quantity not in OF_ONE_ARM, estimate[q] + np.array([0, -half[q], half[q]])
            found = conclusion(*values[1:]) if compared else None
            if quantity == "odds-ratio":  # its SE and Monte Carlo error stay on the log scale
                values = np.exp(values.clip(-700, 700))
            elif quantity in ("proportion", "risk-difference"):
                values = values.clip(-compared, 1)
            rows.append(
                {
                    "visit": trial.visits[visit],
                    "quantity": quantity,
                    "arm": trial.arms[arm],
                    "reference": trial.arms[trial.reference] if compared else None,
                    "inference": inference,
                    "estimate": values[0],
                    "se": each.se[q],
                    "df": each.df[q],
                    "lower": values[1],
                    "upper": values[2],
                    "p_value": np.nan if quantity == "proportion" else p_value[q],
                    "mc_error": mc_error[q],
                    "fmi": np.nan if each.fmi is None else each.fmi[q],
                    "conclusion": found,
                }
            )
    return pd.DataFrame(rows)
