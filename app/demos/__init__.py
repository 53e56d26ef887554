"""`rtbmi demo` analyses these simulated trials. No real person is in them. Their study files are in `templates`."""

import numpy as np
import pandas as pd

from rtbmi.methods.trial import Flags, Floats, Ints


def bds_of(adsl: pd.DataFrame, weeks: Ints, attends: Flags, code: str, parameter: str, values: Floats) -> pd.DataFrame:
    """Return a BDS with a row for each visit attended. `values` is (n, 1 + K), with the baseline first."""
    subject, visit = np.nonzero(np.column_stack([np.ones(len(adsl), bool), attends]))
    week = np.r_[0, weeks][visit]
    return adsl.loc[subject, ["STUDYID", "USUBJID"]].assign(
        PARAMCD=code,
        PARAM=parameter,
        AVISIT=[f"Week {w}" if w else "Baseline" for w in week],
        AVISITN=week,
        ADT=adsl["TRTSDT"].to_numpy()[subject] + pd.to_timedelta(7 * week, "D"),
        AVAL=values[subject, visit],
        BASE=values[subject, 0],
        ABLFL=np.where(week > 0, "", "Y"),
    )
