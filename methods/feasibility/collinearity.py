"""Whether the ANCOVA has one solution, and some variance left."""

from collections.abc import Iterator

import numpy as np

from rtbmi.methods.feasibility.settings import refusal
from rtbmi.methods.plan import Plan
from rtbmi.schemas.findings import Finding

COLLINEAR = 3e-4  # of a term's length left unexplained; nearer than that, estimates lose their eighth digit


def check_ancova(plan: Plan) -> Iterator[Finding]:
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
        if (lengths < COLLINEAR).any() and not (levels > 1 and name in ancillary):
            cause = f"collinear with {', '.join(names)}" if size.any() else "the same for every subject"
            remedy = "Check the baseline column." if name == "the baseline" else "Remove it, or what it repeats."
            yield refusal("", f"{name[0].upper()}{name[1:]} is {cause}.", remedy)
        else:
            basis = np.hstack([basis, vectors[:, lengths >= COLLINEAR]])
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
