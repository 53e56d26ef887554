"""Recorded values on the scale of an analysis."""

import numpy as np

from rtbmi.methods.descriptive import summarise
from rtbmi.methods.scales import on_model_scale, response
from rtbmi.methods.trial import Floats, Trial
from rtbmi.schemas.study import Analysis


def observed_responses(trial: Trial, analysis: Analysis) -> Floats:
    """What is analysed, (subjects, visits), from a trial as recorded. NaN where there is no value."""
    modelled = on_model_scale(trial, analysis)
    return response(modelled.outcome, modelled.baseline[:, None], analysis)


def geometric_mean(values: Floats) -> float:
    """Of the values that are there."""
    return float(np.exp(summarise(np.log(values)).mean))
