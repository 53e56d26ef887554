"""Pooled estimates as the rows of results.csv."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rtbmi.methods.inference.conclusions import conclusions, null_value
from rtbmi.methods.inference.intervals import Pooled
from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats

OF_ONE_ARM = ("lsmean", "proportion")


def tabulate(
    plan: Plan, estimate: Floats, mc_error: Floats, pooled: Mapping[str, Pooled], primary: str
) -> pd.DataFrame:
    trial, null, rows = plan.trial, null_value(plan.method), list[dict[str, Any]]()
    for inference, each in pooled.items():
        half, p_value = each.half_width(plan.method.alpha), each.p_value(estimate)
        # The margin and the direction of benefit are those of the continuous outcome.
        plain = conclusions(estimate - half, estimate + half, None)
        judged = conclusions(estimate - half, estimate + half, plan.method.better, null)
        beyond = each.p_value(estimate - null) / 2
        one_sided = np.where((estimate - null) * null < 0, beyond, 1 - beyond)
        for q, (visit, quantity, arm) in enumerate(plan.quantities):
            compared, values = quantity not in OF_ONE_ARM, estimate[q] + np.array([0, -half[q], half[q]])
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
                    "conclusion": str((judged if quantity == "difference" else plain)[q]) if compared else None,
                    "p_noninferiority": one_sided[q] if null and quantity == "difference" else np.nan,
                    "primary": inference == primary,
                }
            )
    return pd.DataFrame(rows)
