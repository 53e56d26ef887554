"""Whether the ANCOVA has one solution, and some variance left."""

from collections.abc import Iterator, Sequence

import numpy as np

from rtbmi.methods.plan import Plan
from rtbmi.methods.trial import Floats, Term, Trial
from rtbmi.schemas.findings import Finding, refusal
from rtbmi.schemas.study import Method

COLLINEAR = 3e-4  # of a term's length left unexplained; nearer than that, estimates lose their eighth digit


def check_design(plan: Plan) -> Iterator[Finding]:
    yield from _check_terms(plan.trial, plan.method)
    if plan.design.residual_df < 1:
        problem = f"{len(plan.trial.arm)} subjects are too few for the ANCOVA."
        yield refusal("", problem, "Use fewer covariates or factors.")
    else:
        yield from _check_variance_is_left(plan)


def _check_terms(trial: Trial, method: Method) -> Iterator[Finding]:
    """Add the terms one by one, and name any that the earlier ones explain."""
    arm, baseline = Term("the arm", trial.arm.astype(float), trial.arms), Term("the baseline", trial.baseline)
    earlier, basis = [arm], _basis_of([arm], len(trial.arm))

    def name_of(term: Term) -> str:
        return term.name if term is arm or term is baseline else f'"{term.name}"'

    of_analysis = sorted((term for term in trial.terms if not term.ancillary), key=lambda term: not term.levels)
    for term in [baseline, *of_analysis, *(term for term in trial.terms if term.ancillary)]:
        new, repeated = _split(term, basis)
        # Nested factors do no harm to imputation: the rule for unobserved levels covers them.
        if repeated and not (term.ancillary and len(term.levels) > 1):
            causes = _explaining(term, earlier, repeated)
            name, names = name_of(term), ", ".join(map(name_of, causes))
            only_factors_overlap = causes and all(each.levels and each is not arm for each in (term, *causes))
            if not only_factors_overlap:
                cause = f"collinear with {names}" if causes else "the same for every subject"
                remedy = "Check the baseline column." if term is baseline else "Remove it, or what it repeats."
                yield refusal("", f"{name[0].upper()}{name[1:]} is {cause}.", remedy)
                continue
            yield from _check_overlapping_factors(name, names, method)
        earlier.append(term)
        basis = np.hstack([basis, new])


def _check_overlapping_factors(name: str, others: str, method: Method) -> Iterator[Finding]:
    """Refuses the settings that cannot go with factors that share effects, as sites and strata within regions do."""
    problem = f"Some effects of {name} cannot be told from those of {others}"
    if method.lsmeans == "equal":
        remedy = 'Set lsmeans = "observed", or remove one of these factors.'
        yield refusal("key lsmeans", f"{problem}, so there is no mean with equal weights for their levels.", remedy)
    if method.interactions:
        remedy = "Set interactions = false, or remove one of these factors."
        yield refusal("key interactions", f"{problem}, so the arms cannot each have their own.", remedy)


def _split(term: Term, basis: Floats) -> tuple[Floats, int]:
    """Returns the orthonormal columns that the term adds to a basis, and how many of its own the basis explains."""
    columns = _columns(term)
    length = np.linalg.norm(columns, axis=0)
    unexplained = (columns - basis @ (basis.T @ columns)) / np.where(length > 0, length, 1)
    directions, lengths_left, _ = np.linalg.svd(unexplained, full_matrices=False)
    is_new = lengths_left >= COLLINEAR
    return directions[:, is_new], int((~is_new).sum())


def _basis_of(terms: Sequence[Term], subjects: int) -> Floats:
    """Returns orthonormal columns that span an intercept and these terms."""
    basis = np.full((subjects, 1), subjects**-0.5)
    for term in terms:
        basis = np.hstack([basis, _split(term, basis)[0]])
    return basis


def _explaining(term: Term, earlier: list[Term], repeated: int) -> list[Term]:
    """Returns the earlier terms without which fewer of this one's columns would be explained."""
    needed = list(earlier)
    for candidate in earlier:
        others = [each for each in needed if each is not candidate]
        if _split(term, _basis_of(others, len(term.values)))[1] == repeated:
            needed = others
    return needed


def _columns(term: Term) -> Floats:
    """Indicators of all levels but the first. Or the values less the first, so that a constant is exactly 0."""
    if len(term.levels) > 1:
        return np.eye(len(term.levels))[term.values.astype(int), 1:]
    return np.asarray(term.values - term.values[0])[:, None]


def _check_variance_is_left(plan: Plan) -> Iterator[Finding]:
    p = plan.design.matrix.shape[1]
    for visit, values in zip(plan.trial.visits, plan.trial.outcome.T, strict=True):
        observed = ~np.isnan(values)
        if observed.sum() <= p:
            continue
        x = plan.design.matrix[observed]
        y = values[observed] - values[observed][0]
        slopes, *_ = np.linalg.lstsq(x, y)
        if np.linalg.norm(y - x @ slopes) <= 1e-7 * np.linalg.norm(y):
            cause = "fixed exactly by the arm, baseline and covariates" if y.any() else "constant"
            remedy = "Check the value column, and list only visits after baseline."
            yield refusal(f'visit "{visit}"', f"The outcome is {cause}, so it has no variance.", remedy)
