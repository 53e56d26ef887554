"""The mixed model for repeated measures, and its inferences."""

from collections.abc import Iterator

from rtbmi.methods.mmrm.cross_check import TOLERANCE
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.appendix.paragraphs import Description
from rtbmi.tlf.text.mmrm import INFERENCE_NOTES
from rtbmi.tlf.text.terms import INFERENCES, upper_first


def mmrm_methods(section: Section) -> Iterator[Description]:
    sentences = [
        "The observed responses were fitted by restricted maximum likelihood (REML), with one covariance for all arms.",
        "Nothing is imputed: the model takes missing values to be missing at random.",
        "Least-squares (LS) means are at the covariate means of the values in the fit.",
        "As a check, the estimates and the model's standard errors were refitted with statsmodels, given the fitted "
        f"covariance, and agreed to {TOLERANCE:.6f}.",
    ]
    yield "Mixed model for repeated measures (MMRM)", sentences


def mmrm_inferences(section: Section) -> Iterator[Description]:
    for inference in section.inferences:
        name = INFERENCES[inference]
        yield name, [upper_first(INFERENCE_NOTES[inference].removeprefix(f"{name}: "))]
