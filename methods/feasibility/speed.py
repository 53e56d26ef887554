"""What is worth knowing before a long wait."""

from collections.abc import Iterator

from rtbmi.methods.imputation.ridge import few_have_every_visit
from rtbmi.methods.imputation.sample import Sample
from rtbmi.methods.inference.resampling import FEW_IMPUTATIONS, drawn_per_resample
from rtbmi.methods.plan import Plan
from rtbmi.schemas.findings import Finding

SLOW = 250_000_000  # numbers in all of a bootstrap's imputations: about two seconds on two cores
SLOW_EM = 100  # iterations in the trial itself; its resamples need several times as many
MANY_VISITS = 8  # with fewer, even thousands of iterations are soon done


def notes_about_speed(plan: Plan) -> Iterator[Finding]:
    """Where a later version of the study file would be much quicker."""
    method = plan.method
    if "bootstrap" not in method.inference:
        return
    drawn = drawn_per_resample(method, "bootstrap")
    is_slow = drawn > 2 * FEW_IMPUTATIONS and method.resamples * drawn * plan.imputed_size > SLOW
    if is_slow and not method.bootstrap_imputations:  # who asks for many means to have them
        problem = f"With version = 1 the bootstrap draws {drawn:,} imputations in each resample, which is slow."
        remedy = (
            f"Set version = 2 at the top of the file, or bootstrap_imputations = {FEW_IMPUTATIONS}. "
            "The estimates stay the same, and the standard errors move only by their Monte Carlo error."
        )
        yield Finding("", "key bootstrap_imputations", problem, remedy, "note")
    if method.plain_em and any(map(_has_slow_resamples, plan.samples.values())):
        problem = "EM converges slowly for these data, and with version = 1 the hardest resamples are not accelerated."
        remedy = "Set version = 2 at the top of the file. The estimates stay the same; standard errors may move."
        yield Finding("", "", problem, remedy, "note")


def _has_slow_resamples(sample: Sample) -> bool:
    """EM can be quick in the trial, and yet crawl in a resample that leaves out those who have every visit."""
    is_thin = sample.values.shape[1] >= MANY_VISITS and few_have_every_visit(sample)
    return is_thin or sample.maximum_likelihood.convergence.iterations > SLOW_EM
