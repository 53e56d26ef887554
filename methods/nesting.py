"""Factors that lie within others, as sites lie within regions."""

import numpy as np

from rtbmi.methods.contract import observed_model
from rtbmi.methods.trial import Term, Trial
from rtbmi.schemas.findings import Finding, note
from rtbmi.schemas.spelling import match_key
from rtbmi.schemas.study import Method


def is_fixed_by(finer: Term, term: Term) -> bool:
    """Tells whether all the subjects in each level of `finer` have one value of `term`."""
    pairs = np.unique(np.column_stack([finer.values, term.values]), axis=0)
    return len(pairs) == len(finer.levels)


def redundant_factors(trial: Trial, method: Method) -> dict[str, str]:
    """Returns the factors that add nothing to the analysis, each with the factor that already holds its effects.

    The sites' indicators add up to their region's, so a model with both has the same fit as one with the sites alone.
    Of two factors that say the same, the first is kept. So is a factor that has an effect at each visit.
    """
    factors = [term for term in trial.terms if len(term.levels) > 1 and not term.ancillary]
    model = observed_model(method)
    by_visit = set(map(match_key, model.terms_by_visit(method) if model else ()))
    kept: list[Term] = []
    redundant = {}
    for factor in sorted(factors, key=lambda term: -len(term.levels)):
        finer = next((other for other in kept if is_fixed_by(other, factor)), None)
        if finer and match_key(factor.name) not in by_visit:
            redundant[factor.name] = finer.name
        else:
            kept.append(factor)
    return redundant


def notes_about_nesting(trial: Trial, method: Method) -> list[Finding]:
    return [
        note(
            "key factors",
            f"Each {finer} lies within one {factor}, so the effects of {finer} include those of {factor}. "
            f"The models are fitted with {finer} alone, which is the same fit.",
        )
        for factor, finer in redundant_factors(trial, method).items()
    ]
