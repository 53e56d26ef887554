"""The sentences on an analysis by a mixed model for repeated measures."""

from collections.abc import Iterator

from rtbmi.methods.mmrm.cross_check import TOLERANCE
from rtbmi.methods.result import MixedModelFit
from rtbmi.tlf.results.section import Section
from rtbmi.tlf.text.appendix.inference import conclusion_sentences
from rtbmi.tlf.text.events import event_notes
from rtbmi.tlf.text.footnotes import imputation_note
from rtbmi.tlf.text.mmrm import INFERENCE_NOTES, mmrm_note
from rtbmi.tlf.text.numbers import fixed


def missing_value_sentences(section: Section) -> Iterator[str]:
    yield imputation_note(section)
    yield from event_notes(section)


def mmrm_sentences(section: Section, fit: MixedModelFit) -> Iterator[str]:
    yield mmrm_note(section, fit)
    parameters = "parameters" if fit.covariance_parameters > 1 else "parameter"
    yield (
        f"The fit, to {fit.observations} values, had {fit.covariance_parameters} covariance {parameters} and "
        f"converged with a −2 REML log-likelihood of {fixed(fit.minus_2_log_likelihood, 1)}."
    )
    yield from (INFERENCE_NOTES[inference] for inference in section.inferences)
    yield from conclusion_sentences(section)
    yield (
        "Given the fitted covariance, the estimates and the model's standard errors were refitted with statsmodels, "
        f"and agreed to {TOLERANCE:.6f}."
    )
