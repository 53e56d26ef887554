"""Whether a method makes sense, and whether the data can carry its models."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.design import open_directions
from rtbmi.methods.draws import Sample, fit_model
from rtbmi.methods.plan import Plan
from rtbmi.methods.result import UnseenLevel
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding, nearest, quoted
from rtbmi.schemas.study import Method

# With fewer residual degrees of freedom, an imputed value has no finite variance.
FEWEST_DF = 3


def refusal(place: str, problem: str, remedy: str) -> Finding:
    """The caller knows the file and the analysis, and adds them."""
    return Finding("", place, problem, remedy)


def check_method(method: Method) -> Iterator[Finding]:
    if method.strategy not in STRATEGIES:
        match = nearest(method.strategy, STRATEGIES)
        hint = f'Did you mean "{match[0]}"? ' if match else ""
        problem = f'There is no strategy "{method.strategy}".'
        yield refusal("key strategy", problem, f"{hint}The strategies are {quoted(STRATEGIES)}.")
    if not method.drawn and "rubin" in method.inference:
        problem = f'Rubin\'s rules need imputations, and the estimator "{method.estimator}" draws none.'
        yield refusal("key inference", problem, 'Use "bootstrap" or "jackknife".')


def check_plan(plan: Plan) -> Iterator[Finding]:
    """Everything that would stop the main analysis, found without drawing anything."""
    if findings := list(_check_ancova(plan)):
        yield from findings
        return
    for sample in plan.samples.values():
        yield from _check_sample(sample, plan.trial.visits)


def _check_ancova(plan: Plan) -> Iterator[Finding]:
    """Add the terms one by one, and name any that the earlier ones explain."""
    trial = plan.trial
    terms = [("the baseline", trial.baseline, 0)]
    terms += [(f'"{t.name}"', t.values, len(t.levels)) for t in sorted(trial.terms, key=lambda t: t.ancillary)]
    ancillary = {f'"{term.name}"' for term in trial.terms if term.ancillary}
    basis = np.linalg.qr(np.eye(len(trial.arms))[trial.arm])[0]
    names = ["the arm"]
    for name, values, levels in terms:
        columns = np.eye(levels)[values.astype(int), 1:] if levels > 1 else (values - values[0])[:, None]
        size = np.linalg.norm(columns, axis=0)
        residual = (columns - basis @ (basis.T @ columns)) / np.where(size > 0, size, 1)
        vectors, lengths, _ = np.linalg.svd(residual, full_matrices=False)
        # Nested factors do no harm to imputation: the rule for unobserved levels covers them.
        if (lengths < 1e-5).any() and not (levels > 1 and name in ancillary):
            cause = f"collinear with {', '.join(names)}" if size.any() else "the same for every subject"
            remedy = "Check the baseline column." if name == "the baseline" else "Remove it, or what it repeats."
            yield refusal("", f"{name[0].upper()}{name[1:]} is {cause}.", remedy)
        else:
            basis = np.hstack([basis, vectors[:, lengths >= 1e-5]])
            names.append(name)
    n, p = plan.design.matrix.shape
    if n - p + len(plan.design.levels) < 1:
        yield refusal("", f"{n} subjects are too few for the ANCOVA.", "Use fewer covariates or factors.")
        return
    for visit, values in zip(trial.visits, trial.outcome.T, strict=True):
        observed = ~np.isnan(values)
        if observed.sum() > p:
            x, y = plan.design.matrix[observed], values[observed] - values[observed][0]
            if np.linalg.norm(y - x @ np.linalg.lstsq(x, y)[0]) <= 1e-7 * np.linalg.norm(y):
                cause = "fixed exactly by the arm, baseline and covariates" if y.any() else "constant"
                remedy = "Check the value column, and list only visits after baseline."
                yield refusal(f'visit "{visit}"', f"The outcome is {cause}, so it has no variance.", remedy)


def _check_sample(sample: Sample, visits: tuple[str, ...]) -> Iterator[Finding]:
    observed: Floats = (~np.isnan(sample.values)).astype(float)
    rank = sample.design.matrix.shape[1] - np.round(np.trace(open_directions(sample.design, observed)))
    counts, needed = observed.sum(axis=0), rank + np.arange(len(rank)) + FEWEST_DF
    place = f'arm "{sample.name}", visit'
    if (counts < needed).any():
        v = int(np.argmax(counts < needed))
        if counts[v]:
            problem = f"Only {counts[v]:.0f} observed; the imputation model needs {needed[v]:.0f}."
            remedy = "Use fewer visits, covariates or factors."
        else:
            problem = "No subject has a value, so there is nothing to impute from."
            remedy = "Leave out that visit, or leave out the arm with `population`."
        yield refusal(f'{place} "{visits[v]}"', problem, remedy)
        return
    failed = np.isnan(fit_model(sample, 0, 0).parameters.sigma[:, 0, 0])
    if failed.any():
        problem = (
            "The imputation model has no unique fit: among the subjects observed there, the outcome or a "
            "covariate is constant or is fixed by the others, or too few of them also have the earlier visits."
        )
        remedy = "Check the values, or remove the visit or covariate that repeats another."
        yield refusal(f'{place} "{visits[_first_unfit(sample)]}"', problem, remedy)


def _first_unfit(sample: Sample) -> int:
    """With gaps, one visit's failure spreads to all, so add the visits one at a time."""
    for v in range(sample.values.shape[1] - 1):
        early = Sample(sample.name, sample.stream, sample.design, sample.values[:, : v + 1])
        if np.isnan(fit_model(early, 0, 0).parameters.sigma).any():
            return v
    return int(sample.values.shape[1] - 1)


def unseen_levels(plan: Plan) -> tuple[UnseenLevel, ...]:
    trial = plan.trial
    return tuple(
        UnseenLevel(arm.name, visit, term.name, term.levels[int(level)])
        for arm in (plan.arms[number] for number in trial.arm_order if number in plan.samples)
        for term in trial.terms
        if term.levels
        for visit, values in zip(trial.visits, arm.outcome.T, strict=True)
        for level in np.setdiff1d(term.values[arm.rows], term.values[arm.rows][~np.isnan(values)])
    )
