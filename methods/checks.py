"""Whether the data can carry an analysis's models."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.design import open_directions
from rtbmi.methods.draws import Sample, fit_model
from rtbmi.methods.plan import Plan
from rtbmi.methods.refusals import refusal
from rtbmi.methods.result import UnseenLevel
from rtbmi.methods.strategies import STRATEGIES
from rtbmi.methods.trial import Floats
from rtbmi.schemas.findings import Finding

# With fewer residual degrees of freedom, an imputed value has no finite variance.
FEWEST_DF = 3


def check_plan(plan: Plan) -> Iterator[Finding]:
    """Everything that would stop the main analysis, found without drawing anything."""
    if findings := list(_check_ancova(plan)):
        yield from findings
        return
    parameters = [*(f', parameter "{name}"' for name in plan.trial.ancillary), ""]
    columns = [f'visit "{visit}"{parameter}' for visit in plan.trial.visits for parameter in parameters]
    for sample in plan.samples.values():
        yield from _check_sample(sample, columns)
    yield from _check_settings(plan)


def _check_settings(plan: Plan) -> Iterator[Finding]:
    trial, method = plan.trial, plan.method
    needs = STRATEGIES[method.strategy].needs_change_at
    for arm in plan.arms:
        counts = (~np.isnan(arm.outcome)).sum(axis=0)
        needed = np.array([2 if needs == "each" or (needs == "first" and not k) else 1 for k in range(len(counts))])
        if arm.number not in plan.samples and (counts < needed).any():
            k = int(np.argmax(counts < needed))
            problem = f'Only {counts[k]} observed; the strategy "{method.strategy}" needs {needed[k]}.'
            yield refusal(f'arm "{arm.name}", visit "{trial.visits[k]}"', problem, "Leave out that visit.")
    donors = min(len(arm.rows) for arm in plan.arms) if method.returns_to_own_arm else len(trial.arm)
    if (method.pmm_donors or 0) > donors:
        yield refusal("key pmm_donors", f"There are only {donors} baselines to choose from.", "Ask for fewer.")
    if method.responder and method.responder.of == "percent-change" and (trial.baseline <= 0).any():
        problem = f"Percent change needs positive baselines, and {(trial.baseline <= 0).sum()} are not."
        yield refusal("key responder", problem, 'Use of = "change".')
    seen = np.concatenate([trial.baseline, trial.outcome[~np.isnan(trial.outcome)]])
    if method.bounds and not ((seen >= method.bounds[0]) & (seen <= method.bounds[1])).any():
        problem = f"No observed value is within them; the data run from {seen.min():g} to {seen.max():g}."
        yield refusal("key bounds", problem, "Give them on the scale of the values, not of the change.")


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


def _check_sample(sample: Sample, columns: list[str]) -> Iterator[Finding]:
    observed: Floats = (~np.isnan(sample.values)).astype(float)
    rank = sample.design.matrix.shape[1] - np.round(np.trace(open_directions(sample.design, observed)))
    counts, needed = observed.sum(axis=0), rank + np.arange(len(rank)) + FEWEST_DF
    place = f'arm "{sample.name}"'
    if (counts < needed).any():
        v = int(np.argmax(counts < needed))
        if counts[v]:
            problem = f"Only {counts[v]:.0f} observed; the imputation model needs {needed[v]:.0f}."
            remedy = "Use fewer visits, covariates or factors."
        else:
            problem = "No subject has a value, so there is nothing to impute from."
            remedy = "Leave out that visit, or leave out the arm with `population`."
        yield refusal(f"{place}, {columns[v]}", problem, remedy)
        return
    failed = np.isnan(fit_model(sample, 0, 0).parameters.sigma[:, 0, 0])
    if failed.any():
        problem = (
            "The imputation model has no unique fit: among the subjects observed there, the outcome or a "
            "covariate is constant or is fixed by the others, or too few of them also have the earlier visits."
        )
        remedy = "Check the values, or remove the visit or covariate that repeats another."
        yield refusal(f"{place}, {columns[_first_unfit(sample)]}", problem, remedy)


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
