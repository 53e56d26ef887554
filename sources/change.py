"""Whether CHG agrees with the value and the baseline."""

import pandas as pd

from rtbmi.methods.trial import Floats
from rtbmi.schemas import records as rules
from rtbmi.sources.cells import decimals
from rtbmi.sources.review import Review


def check_change(review: Review, records: pd.DataFrame, baseline: pd.Series) -> None:
    bds, value = review.bds, review.columns.value
    # CHG belongs to AVAL, so it says nothing of another column beside AVAL.
    if not bds.has("CHG") or (bds.has("AVAL") and value.upper() not in ("AVAL", "CHG", "PCHG")):
        return
    records = records.assign(
        baseline=records["subject"].map(baseline).astype(float), change=bds.numbers(bds.cells("CHG", records.index))
    )
    review.check(
        records,
        rules.change_agrees(
            bds.name, value, _rounding(*(records[c].to_numpy() for c in ("value", "baseline", "change")))
        ),
    )


def _rounding(value: Floats, baseline: Floats, change: Floats) -> float:
    """How far CHG can be off only because the columns were rounded when they were saved."""
    places = max(decimals(value), decimals(baseline))
    coarser = 0.5 * 10.0 ** -decimals(change) if decimals(change) < places else 0.0
    return coarser + (10.0**-places if places >= 3 else 0.0)
