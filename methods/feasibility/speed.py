"""What is worth knowing before a long wait."""

from rtbmi.methods.inference.resampling import FEW_IMPUTATIONS, drawn_per_resample
from rtbmi.methods.plan import Plan
from rtbmi.schemas.findings import Finding

SLOW = 250_000_000  # numbers in all of a bootstrap's imputations: about two seconds on two cores


def notes_about_speed(plan: Plan) -> list[Finding]:
    """Only about a default. Who asks for many imputations in each resample means to have them."""
    method = plan.method
    drawn = drawn_per_resample(method, "bootstrap") if "bootstrap" in method.inference else 0
    is_slow = method.resamples * drawn * plan.imputed_size > SLOW
    if method.bootstrap_imputations or drawn <= 2 * FEW_IMPUTATIONS or not is_slow:
        return []
    problem = f"With version = 1 the bootstrap draws {drawn:,} imputations in each resample, which is slow."
    remedy = (
        f"Set version = 2 at the top of the file, or bootstrap_imputations = {FEW_IMPUTATIONS}. "
        "The estimates stay the same, and the standard errors move only by their Monte Carlo error."
    )
    return [Finding("", "key bootstrap_imputations", problem, remedy, "note")]
